"""The speed benchmark: `python -m benchmark.speed --help`."""
