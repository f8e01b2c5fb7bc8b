import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import SCRIPTS, Script
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
gc.set_threshold(100_000)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children
os.environ |= {
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(Path(__file__).parent),  # for sitecustomize and the ids of toy_envs
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
}


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def without_a_gpu(request, monkeypatch):
    """Outside test_gpu.py, `--device auto` is the CPU on every machine."""
    if request.path.name != "test_gpu.py":
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture(params=SCRIPTS, ids=lambda module: module.__name__)
def script(request):
    return request.param


@pytest.fixture
def launch():
    """Starts scripts as real processes, and kills those that a failed test leaves."""
    processes = []

    def start(module, *flags, **options):
        command = [sys.executable, module.__file__, *map(str, flags)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
        processes.append(Script(command, text=True, start_new_session=True, **pipes, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stdout.close()
