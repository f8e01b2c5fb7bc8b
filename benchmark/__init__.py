"""Speed measurements, sweeps and reports. Run each as `python -m benchmark.NAME`."""

import envs
from arm_engines.errors import refuse_foreign

refuse_foreign(envs)
