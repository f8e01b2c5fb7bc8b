"""How many threads PyTorch gets, on a machine whose clock and load are the test's."""

from types import SimpleNamespace

import pytest
import torch
from helpers import started, tiny_settings

import arm_onpolicy
from arm_harness import Run, device, one_thread


@pytest.fixture
def work(monkeypatch):
    """Lets a second pass on six CPUs, of which the last four are ours. `ours` of their work is this process's."""
    clock, busy, own = [0.0], [0.0] * 6, [0.0]

    class Process:
        def children(self, recursive):
            return []

        def cpu_times(self):
            return own[0], 0.0

    def second(loads, ours=0.0):
        clock[0], own[0], busy[:] = clock[0] + 1, own[0] + ours, map(sum, zip(busy, loads, strict=True))

    system = SimpleNamespace(Process=Process, Error=OSError)
    system.cpu_times = lambda percpu: [SimpleNamespace(user=x, system=0) for x in busy]
    monkeypatch.setattr(device, "psutil", system)
    monkeypatch.setattr(device, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(device, "own_cpus", lambda: [2, 3, 4, 5])
    monkeypatch.setattr(device, "usable_cores", lambda: 4)
    torch.set_num_threads(4)
    yield second
    torch.set_num_threads(1)


def test_threads_sleep_while_others_need_their_cores_and_stay_as_many(work):
    sharing, seen = device.Sharing(4), []
    for loads, ours in (
        ([1, 1, 1, 1, 1, 1], 4),  # others work only on CPUs that are not ours
        ([0, 0, 1, 1, 1, 1], 3.2),  # a busy process, which we take some time from
        ([0, 0, 1, 1, 1, 1], 0.2),
        ([0, 0, 0.2, 1, 0, 0], 1),  # an idle desktop
    ):
        work(loads, ours)
        sharing.adjust()
        seen.append((bool(sharing.crowd), torch.get_num_threads()))
    assert seen == [(False, 4), (True, 4), (True, 4), (False, 4)]


def test_playing_stays_on_one_thread_and_gives_the_others_back(work):
    with one_thread():
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 4


@pytest.mark.parametrize("asked", [0, 4])
def test_a_run_gives_way_within_a_fit_without_changing_its_threads(asked, work):
    with Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy, threads=asked))) as run:
        _, optimizer = started(arm_onpolicy, run)
        work([0, 0, 1, 1, 0, 0])
        optimizer.step()
        assert run.sharing.crowd and torch.get_num_threads() == 4
    assert not run.sharing.crowd
