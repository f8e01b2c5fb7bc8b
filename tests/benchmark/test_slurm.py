"""Sweeps against stand-ins for sbatch and squeue, which keep the queue in a file and run nothing."""

import json
import os
import threading
import time
from pathlib import Path

import pytest
from helpers import files, wait_until

import envs
from benchmark import sweep

SBATCH = r"""#!/bin/sh
for script; do :; done
cp "$script" submitted-$$.sh
if [ "$(grep -c '^#SBATCH --mem[=-]' "$script")" -gt 1 ]; then
    echo 'sbatch: fatal: --mem, --mem-per-cpu, and --mem-per-gpu are mutually exclusive.' >&2; exit 1
fi
if [ -e per-cpu-site ] && grep -q '^#SBATCH --mem=' "$script"; then
    echo 'sbatch: error: memory must be asked for per CPU here' >&2; exit 1
fi
env | grep '^SLURM_' > inherited
echo "Submitted batch job 7"
"""
SQUEUE = "#!/bin/sh\necho >> polls\nexec cat queue\n"
OVER = [
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
]
GOING_ON = [
    "COMPLETING",
    "CONFIGURING",
    "PENDING",
    "REQUEUED",
    "REQUEUE_FED",
    "REQUEUE_HOLD",
    "RESIZING",
    "RESV_DEL_HOLD",
    "REVOKED",
]
GOING_ON += ["RUNNING", "SIGNALING", "SPECIAL_EXIT", "STAGE_OUT", "STOPPED", "SUSPENDED", "A_FUTURE_STATE"]
RUN_DIR = Path("runs/sweep/CartPole-v1__a2c__fast__1")


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch, in_empty_directory):
    Path("bin").mkdir()
    for name, text in {"sbatch": SBATCH, "squeue": SQUEUE, "srun": "#!/bin/sh\n"}.items():
        Path("bin", name).write_text(text)
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("benchmark.slurm.POLL_SECONDS", 0.01)
    set_queue("")


def set_queue(text):
    Path("next").write_text(text)
    Path("next").replace("queue")


def run(**given):
    return sweep.sweep(sweep.Args(scripts=("a2c",), env_ids=("CartPole-v1",), seeds=(1,), slurm=True, **given))


def submitted():
    return [path.read_text() for path in Path().glob("submitted-*.sh")]


def finish():
    (RUN_DIR / "config.json").write_text(json.dumps({"total_timesteps": 1}))
    (RUN_DIR / "result.json").write_text(json.dumps({"global_step": 1}))


def in_the_background():
    failures = []
    thread = threading.Thread(target=lambda: failures.append(run()), daemon=True)
    thread.start()
    return thread, failures


def wait_for_polls(count=4):
    Path("polls").write_text("")
    wait_until(lambda: len(Path("polls").read_text()) >= count, 20)


@pytest.mark.parametrize(
    ("given", "variable", "expected"),
    [
        ({"threads": 4}, None, ["--mem-per-cpu=3072M"]),
        ({"slurm_options": ("mem-per-cpu=2G",)}, None, ["--mem-per-cpu=2G"]),
        ({"slurm_options": ("--mem_per_gpu=2G",)}, None, ["--mem-per-gpu=2G"]),
        ({"slurm_memory_gb": 0}, None, []),
        ({}, "SBATCH_MEM_PER_CPU", []),
    ],
)
def test_memory_is_asked_for_in_one_way(given, variable, expected, monkeypatch):
    Path("per-cpu-site").touch()
    monkeypatch.setenv(variable or "UNUSED", "1G")
    run(**given)
    assert [word for word in submitted()[0].split() if word.startswith("--mem")] == expected


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, []),
        ({"flags": "--device cuda"}, ["--gpus-per-node=1"]),
        ({"flags": "--device=cuda", "slurm_options": ("gres=gpu:a100:1",)}, ["--gres=gpu:a100:1"]),
    ],
)
def test_a_job_asks_for_the_gpu_that_it_will_use(given, expected):
    run(**given)
    assert [word for word in submitted()[0].split() if word.startswith(("--gpus", "--gres"))] == expected


def test_a_credential_goes_to_the_job_with_its_environment_and_in_no_file():
    Path("bin/sbatch").write_text("#!/bin/sh\nenv | grep -c hunter2 > seen\necho Submitted batch job 7\n")
    run(env_kwargs='{"api_key": "hunter2"}')
    assert Path("seen").read_text() == "1\n" and "hunter2" not in str(os.environ)
    assert [path for path, content in files("runs").items() if content and b"hunter2" in content] == []


def test_a_sweep_from_within_a_job_does_not_hand_on_that_job_s_settings(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    monkeypatch.setenv("SLURM_CONF", "slurm.conf")
    run()
    assert Path("inherited").read_text() == "SLURM_CONF=slurm.conf\n" and "SLURM_MEM_PER_NODE" in os.environ


def test_no_state_but_the_final_ones_ends_the_wait():
    set_queue("7 PENDING\n")
    thread, failures = in_the_background()
    for state in GOING_ON:
        set_queue(f"7 {state}\n")
        wait_for_polls()
    Path("queue").unlink()  # the controller does not answer
    wait_for_polls()
    finish()
    set_queue("")
    thread.join(20)
    assert failures == [0]


@pytest.mark.parametrize("state", OVER)
def test_a_job_that_ends_unfinished_is_reported_with_its_state_and_submitted_again(state, capsys):
    set_queue(f"7 {state}\n")
    assert run() == run() == 1
    assert f"FAILED: Slurm ended job 7 as {state}" in capsys.readouterr().out and len(submitted()) == 2


def test_a_job_that_is_still_queued_is_waited_for_and_not_submitted_again():
    run()
    Path("queue").unlink()
    with pytest.raises(envs.Error, match="squeue"):
        run()
    set_queue("7 PENDING\n")
    thread, failures = in_the_background()
    wait_for_polls()
    finish()
    time.sleep(0.05)
    set_queue("")
    thread.join(20)
    assert failures == [0] and len(submitted()) == 1
