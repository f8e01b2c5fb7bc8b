"""The GPU path. A test runs on a GPU if there is one, and with a stand-in for CUDA's graphs wherever it can."""

import contextlib
import itertools
from functools import partial
from types import SimpleNamespace

import graph_stand_in
import numpy as np
import pytest
import torch
from helpers import SCRIPTS, checkpoint, resolved, scalars, started, tiny_settings, train
from torch import nn
from torch.testing import assert_close

import a2c
import arm_offpolicy
import arm_onpolicy
import envs
import ppo
import trpo
from arm_harness import Run, device, graphs

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
VARIANTS = [(script, {}) for script in SCRIPTS] + [(script, {"recurrent": True}) for script in (a2c, ppo)]
VARIANTS += [(script, {"update": "paper"}) for script in (arm_onpolicy, arm_offpolicy)]
each_variant = pytest.mark.parametrize(("module", "given"), VARIANTS, ids=lambda x: getattr(x, "__name__", str(x)))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_gpu)])
def where(request, monkeypatch):
    if request.param == "cpu":
        start = Run.start

        def start_as_on_a_gpu(run, agent, optimizer):
            start(run, agent, optimizer)
            run.graphs = graphs.Graphs(run, optimizer) if run.args.cuda_graphs else None

        monkeypatch.setattr(Run, "start", start_as_on_a_gpu)
        monkeypatch.setattr(graphs.Graphs, "record", graph_stand_in.record)
        monkeypatch.setattr(device, "unroll_packed", device.unroll_stepwise)
        monkeypatch.setattr(device, "avoid_denormals", lambda optimizer: None)
        monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)  # its LSTM has a workspace that cannot be copied
    return request.param


@pytest.fixture
def replays(where, monkeypatch):
    """Has an entry for each replay."""
    record, seen = graphs.Graphs.record, []

    def counted(self, function):
        replay, results = record(self, function)
        return lambda: seen.append(replay()), results

    monkeypatch.setattr(graphs.Graphs, "record", counted)
    return seen


@each_variant
def test_a_captured_run_is_the_uncaptured_one_across_a_resume(module, given, where, replays, capsys):
    """The task has an image and numbers; the step size falls, and inputs and rewards are normalized."""
    settings = {"env_id": "toy_envs:Halves-v0", "frame_size": 10, "first_stride": 2, "anneal_lr": True} | given
    settings |= {"device": where, "precision": "fp32", "eval_episodes": 0, "num_envs": 8}
    settings |= {a2c: {"num_steps": 4}, ppo: {"num_steps": 8, "minibatch_size": 16}}.get(module, {})
    for name, captured in ("plain", False), ("captured", True):
        train(module, run_dir=name, total_timesteps=160, cuda_graphs=captured, **settings)
        module.train(module.Args(resume=name, total_timesteps=320))
    assert "uncaptured" not in capsys.readouterr().err and len(replays) > 30
    assert_close(checkpoint("captured")["agent"], checkpoint("plain")["agent"], atol=1e-5, rtol=1e-4)
    for tag in scalars("plain").keys() - {"charts/SPS"}:
        np.testing.assert_allclose(scalars("captured")[tag], scalars("plain")[tag], atol=1e-4, rtol=1e-3)


def edits(x, state):
    """Steps as a researcher might write them, by what the note says. Each changes `x` differently at every call."""
    calls, counter = 0, itertools.count()

    def counts():
        nonlocal calls
        calls += 1
        return x.add_(calls)

    def rebinds():
        x.data = x.data + 1
        return x * 1

    def accumulates():
        state.total = state.total + 1
        return x.add_(state.total)

    return [
        ("reads a tensor's value", lambda: x.add_(x.sum().item())),
        ("reads a tensor's value", lambda: x.add_(1) if x[0] < 4 else x.mul_(2)),
        ("shape that depends", lambda: x.add_(x[x > 2].sum() + 1)),
        ("on the host", lambda: x.add_(torch.tensor(1.0))),
        ("changes from call to call", counts),
        ("changes from call to call", rebinds),
        ("changes from call to call", accumulates),
        ("changes from call to call", lambda: state.log.append(0) or x.add_(len(state.log))),
        ("cannot be seen (count)", lambda: x.add_(next(counter))),
        ("cannot be seen (Generator)", lambda: x.add_(state.draws.normal())),
        ("uses `random`", lambda: x.add_(np.random.rand())),
        ("uses `print`", lambda: print("a step") or x.add_(1)),
    ]


@pytest.fixture
def run(where):
    with Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy, device=where, cuda_graphs=True))) as run:
        started(arm_onpolicy, run)
        yield run


@pytest.mark.parametrize("number", range(len(edits(None, None))))
def test_an_edit_that_cannot_be_captured_runs_as_written_and_says_why_once(number, run, capsys):
    def outputs(wrap):
        np.random.seed(0)
        x = torch.ones(2, device=run.args.device)
        state = SimpleNamespace(total=x[0] * 0, log=[], draws=np.random.default_rng(0) if number == 9 else None)
        why, step = edits(x, state)[number]
        return why, [step().tolist() for step in [wrap(step)] * 8 + [wrap(step)] * 8]

    (why, expected), _ = outputs(lambda step: step), capsys.readouterr()
    assert outputs(run.captured)[1] == expected
    (note,) = (line for line in capsys.readouterr().err.splitlines() if "note:" in line)
    assert "runs uncaptured" in note and why in note


def test_a_value_that_changes_now_and_then_is_captured_anew(run, replays, capsys):
    layer = nn.LeakyReLU(0.5)
    scaled, x, seen = run.captured(layer), -torch.ones(3, device=run.args.device), []
    for layer.negative_slope, size in (0.5, 1), (2.0, 1), (2.0, 3):
        seen += [scaled(k * x[:size]).sum().item() for k in (1, 2, 3)]
    assert seen == [-0.5, -1, -1.5, -2, -4, -6, -6, -12, -18] and len(replays) == 6
    assert "uncaptured" not in capsys.readouterr().err


def test_a_graph_follows_the_ring_of_frames_when_it_grows(run, replays):
    read = run.captured(partial(type(run.frames).__getitem__, run.frames))
    for steps in 8, 128:
        run.keep(steps, "--batch-size")
        for _ in range(3):
            run.step(torch.zeros(2, dtype=torch.long))
            assert_close(read(run.frames.current), run.obs)
    assert len(replays) == 4


def test_a_rehearsal_sees_a_tensor_that_was_left_on_the_host():
    x = torch.ones(3, device="meta")
    for indices, obstacle in (torch.arange(2), "on the host"), (torch.arange(2, device="meta"), ""):
        with graphs.Rehearsal("meta") as rehearsal:
            x[indices]
        assert obstacle in rehearsal.obstacle and bool(obstacle) == bool(rehearsal.obstacle)


@contextlib.contextmanager
def waiting_is_an_error(where, allowed=False):
    """On a CPU, a tensor that is made without a device goes to `meta`, where its first use fails."""
    if where == "cuda":
        before = torch.cuda.get_sync_debug_mode()
        torch.cuda.set_sync_debug_mode(0 if allowed else "error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
    else:
        with torch.device("meta"), Waiting("cpu"):
            yield


class Waiting(graphs.Rehearsal):
    def __torch_dispatch__(self, *arguments, **keywords):
        result = super().__torch_dispatch__(*arguments, **keywords)
        assert self.obstacle in ("", "makes or uses a tensor on the host (aten.lift_fresh)")  # as in `x[-1] = True`
        self.obstacle = ""
        return result


@each_variant
def test_nothing_in_a_fit_waits_for_the_gpu_but_the_line_search(module, given, where, monkeypatch):
    for name in vars(module).keys() & {"fit", "steady_fit", "draw", "update"}:
        monkeypatch.setattr(module, name, waiting_is_an_error(where)(getattr(module, name)))
    if where == "cuda":
        monkeypatch.setattr(trpo, "line_search", waiting_is_an_error(where, allowed=True)(trpo.line_search))
    train(module, env_id="toy_envs:Halves-v0", device=where, cuda_graphs=where == "cuda", eval_episodes=0, **given)
    assert any(tag.startswith("losses/") for tag in scalars())


@needs_gpu
@pytest.mark.parametrize("devices", [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_checkpoint_moves_between_gpu_and_cpu(script, devices):
    train(script, device=devices[0])
    assert script.train(script.Args(resume="run", device=devices[1], total_timesteps=320))["global_step"] == 320
    assert_close(script.load("run").agent.state_dict(), checkpoint()["agent"], check_device=False)


@needs_gpu
def test_fp32_on_a_gpu_is_not_tf32():
    layer, x = nn.Conv2d(64, 64, 3), torch.randn(32, 64, 20, 20)
    expected = layer(x)
    with device.on_cuda():
        assert_close(layer.cuda()(x.cuda()).cpu(), expected, atol=2e-5, rtol=0)


def test_auto_is_fp32_on_a_gpu_too(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert device.choose("auto", "auto", 1) == {"device": "cuda", "precision": "fp32", "threads": 1}


def test_a_run_on_a_gpu_turns_tf32_off_and_back_on(monkeypatch):
    monkeypatch.setattr(torch.cuda, "Stream", lambda: None)
    with device.on_cuda():
        assert (torch.backends.cudnn.enabled, torch.backends.cudnn.allow_tf32) == (True, False)
    assert torch.backends.cudnn.allow_tf32


def test_what_does_not_fit_the_gpu_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (2e9, 8e9))
    device.require_memory("cuda", 1.9e9, "--buffer-size")
    with pytest.raises(envs.Error, match=r"--buffer-size needs 7\.3 GB of the GPU's memory, but 2\.0 GB is free"):
        device.require_memory("cuda", 7.3e9, "--buffer-size")


def test_on_a_cpu_a_captured_function_is_the_function():
    with Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy, device="cpu", cuda_graphs=True))) as run:
        started(arm_onpolicy, run)
        assert run.captured(resolved) is resolved
