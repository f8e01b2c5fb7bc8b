from pathlib import Path

import pytest

from arm_engines import machine

V1 = "12:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/other\n0::/\n"
NO_LIMIT = "9223372036854771712"


@pytest.fixture
def join_groups(monkeypatch, tmp_path):
    def join(membership, files):
        for name, text in (files | {"membership": membership}).items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text.strip() + "\n")

    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    return join


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step\n", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        (V1, {"memory/slurm/job_7/memory.limit_in_bytes": "5000", "memory/memory.limit_in_bytes": NO_LIMIT}),
        ("4:hugetlb,memory:/docker/a:b\n", {"memory/memory.limit_in_bytes": "5000"}),  # a container sees only its own
    ],
    ids=["v2", "v1", "v1 in a container"],
)
def test_a_job_s_memory_counts(membership, limits, join_groups):
    join_groups(membership, limits | {"other/memory.max": "1"})
    assert machine.free_memory() == 5000


@pytest.mark.parametrize(
    ("membership", "limits", "slurm", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000"}, "", 8),
        ("0::/job/step", {"job/cpu.max": "350000 100000", "job/step/cpu.max": "max 100000"}, "", 3),
        ("0::/", {"cpu.max": "50000 100000"}, "", 1),
        (V1, {"cpu/other/cpu.cfs_quota_us": "200000", "cpu/other/cpu.cfs_period_us": "50000"}, "", 4),
        (V1, {"cpu/other/cpu.cfs_quota_us": "-1", "cpu/other/cpu.cfs_period_us": "50000"}, "6", 6),
        ("0::/", {}, "64", 8),
    ],
)
def test_the_least_of_affinity_quota_and_slurm_counts(membership, limits, slurm, cores, join_groups, monkeypatch):
    join_groups(membership, limits)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(8, 16)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert machine.usable_cores() == cores
