"""Speed measurements, sweeps and reports. Run each from the repository's root, as `python -m benchmark.NAME`."""
