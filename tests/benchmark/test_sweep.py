import json
import os
import shlex
import signal
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import submitit
from helpers import checkpoint, files, scalars, wait_until
from suite_settings import planned, settings_of
from wandb_files import records

import arm_onpolicy
import envs
from arm_harness import command_line
from arm_harness.settings import complete
from benchmark import executors, sweep
from benchmark.suites import SUITES
from benchmark.variants import OCCLUSIONS

TINY = "--total-timesteps 128 --num-envs 2 --hidden-size 8 --eval-episodes 1"
OUT = Path("runs/sweep")
FIRST = OUT / "CartPole-v1__a2c__fast__1"


def arguments(**given):
    return sweep.Args(**{"scripts": ("a2c",), "env_ids": ("CartPole-v1",), "seeds": (1,), "flags": TINY} | given)


@pytest.mark.parametrize("suite", SUITES)
def test_every_command_of_a_suite_is_valid_and_a_task_s_budgets_are_equal(suite):
    jobs, budgets = planned(suite=suite, seeds=(1,)), set()
    sweep.check(jobs)
    for job in jobs:
        args = settings_of(job)
        budgets.add((args.env_id + " flickering" * bool(args.flicker), args.preset, args.total_timesteps))
        assert suite in ("aliased", "memory", "recipe", "precision", "ablation") or args.preset == "paper"
    assert len(budgets) == len({budget[:2] for budget in budgets}) > 0
    steps = {(task, preset): count for task, preset, count in budgets}
    for (task, preset), count in steps.items():  # or the report could not tell what occlusion costs
        assert all(steps.get((hidden, preset), count) == count for full, hidden in OCCLUSIONS if full == task)


@pytest.mark.parametrize("task", [grid.env_ids[0] for grid in SUITES["ablation"]])
def test_the_ablation_takes_out_each_departure_alone(task):
    def settings(*flags):
        return vars(complete(command_line.parse(arm_onpolicy.Args, flags), {}).args) | {"exp_name": None}

    fast, *ablated = (settings(*job.flags) for job in planned(suite="ablation", seeds=(1,), env_ids=(task,)))
    paper = settings(f"--env-id={task}", "--preset=paper")
    changes = [{name: value for name, value in each.items() if value != fast[name]} for each in ablated]
    assert all(len(change) == 1 and not {*change.values()} - {0, 1, "paper"} for change in changes)
    own = vars(arm_onpolicy.Args)["__annotations__"].keys() - {"batch_size", "gradient_steps", "minibatch_size"}
    departures = {name for name in own - {"loss"} if fast[name] != paper[name]} | {"regret_total"}
    assert {name for change in changes for name in change} == departures


def test_variations_of_a_task_share_a_folder_and_a_script_s_name():
    scripts = "a2c", "a2c --flicker 0.5", "a2c --occlusion=0.25 --flicker=0.5"
    assert [job.run_dir.name for job in planned(scripts=scripts, env_ids=("Pong",), seeds=(1,))] == [
        f"{task}__a2c__paper__1" for task in ("Pong", "Pong-flicker-0-5", "Pong-occlusion-0-25-flicker-0-5")
    ]


def test_each_task_has_its_own_default_preset_and_ale_s_ids_stay_apart():
    jobs = planned(scripts=("a2c",), env_ids=("Pong", "ALE/Pong-v5", "CartPole-v1"), seeds=(1,))
    found = [(args.env_id, args.preset, args.sticky_actions) for args in map(settings_of, jobs)]
    assert found == [("Pong", "paper", 0), ("ALE/Pong-v5", "paper", 0.25), ("CartPole-v1", "fast", 0)]
    assert [job.run_dir.name.split("__")[2] for job in jobs] == ["paper", "paper", "fast"]


def test_a_part_of_a_suite_with_a_script_of_one_s_own():
    Path("mine.py").touch()
    jobs = planned(
        suite="corridor", scripts=("trpo.py", "mine"), env_ids=("corridor+occluded",), seeds=(7,), preset="paper"
    )
    assert [job.run_dir.name for job in jobs] == [f"Corridor+Occluded__{name}__paper__7" for name in ("trpo", "mine")]
    assert len(planned(suite="recipe")) == 3 * 7 * 5


def test_a_dry_run_lists_commands_and_writes_nothing(capsys):
    sweep.sweep(arguments(scripts=("a2c --exp-name 'a; $(b)'",), seeds=(1, 2), dry_run=True))
    commands = [shlex.split(line) for line in capsys.readouterr().out.splitlines()]
    assert [("a; $(b)" in command, command[-3]) for command in commands] == [(True, "--seed=1"), (True, "--seed=2")]
    assert os.listdir() == []


def test_a_failure_stops_nothing_and_a_second_sweep_skips_what_is_finished(capsys):
    Path("my scripts").mkdir()
    copy = Path("my scripts/my arm.py")
    copy.write_text(Path(arm_onpolicy.__file__).read_text("utf-8"), "utf-8")
    Path("broken.py").write_text("raise SystemExit('no good')")
    args = arguments(scripts=("broken.py", str(copy)), workers=1, track=True)
    assert sweep.sweep(args) == 1
    output, run_dir = capsys.readouterr().out, OUT / "CartPole-v1__my-arm__fast__1"
    assert "FAILED: exit code 1" in output and "no good" in output and checkpoint(run_dir)["global_step"] == 128
    (run,) = (x.run for file in run_dir.glob("wandb/offline-*/*.wandb") for x in records(file) if x.HasField("run"))
    assert (run.run_group, list(run.tags)) == ("CartPole-v1__my-arm__fast", ["sweep"])

    written = (run_dir / "output.txt").read_text()
    copy.write_text("# edited")
    assert sweep.sweep(args) == 1 and (run_dir / "output.txt").read_text() == written
    assert "my arm.py has changed" in capsys.readouterr().err
    with pytest.raises(envs.Error, match="begun with other flags"):
        sweep.sweep(arguments(scripts=(str(copy),), flags=TINY + " --gamma 0.5"))
    (run_dir / "job.json").unlink()
    with pytest.raises(envs.Error, match="not begun by a sweep"):
        sweep.sweep(args)


def test_a_grid_runs_every_combination_in_a_directory_of_its_own():
    grid = "learning_rate=1e-3,3e-4", "anneal-lr=True,False", 'env-kwargs={"sutton_barto_reward": true}'
    jobs = planned(scripts=("a2c",), env_ids=("CartPole-v1",), seeds=(1,), grid=grid)
    found = [(x.learning_rate, x.anneal_lr, *x.env_kwargs.values()) for x in map(settings_of, jobs)]
    assert found == [(1e-3, True, True), (1e-3, False, True), (3e-4, True, True), (3e-4, False, True)]
    assert len({job.run_dir for job in jobs}) == 4


def test_a_sweep_that_looked_before_another_began_leaves_that_one_s_run_alone():
    (late,) = sweep.plan(arguments(flags=f"{TINY} --gamma 0.5"), OUT.absolute())
    sweep.check([late])
    assert sweep.sweep(arguments()) == 0
    before = files(FIRST)
    ((_, failure),) = executors.on_this_machine([late], 1, [])
    assert "begun with other flags" in failure and files(FIRST) == before and not late.finished()


def test_a_credential_reaches_the_environment_and_no_file(capsys):
    given = {"env_ids": ("toy_envs:Locked-v0",), "env_kwargs": '{"api_key": "hunter2"}', "track": True}
    assert sweep.sweep(arguments(**given, dry_run=True)) == sweep.sweep(arguments(**given)) == 0
    assert "hunter2" not in capsys.readouterr().out and list(OUT.glob("*/wandb/offline-*/*.wandb"))
    assert [path for path, content in files().items() if content and b"hunter2" in content] == []


def test_runs_are_spread_over_the_gpus_that_the_sweep_was_given(monkeypatch):
    Path("mine.py").write_text("import os; print('sees', os.environ['CUDA_VISIBLE_DEVICES'])")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    sweep.sweep(arguments(scripts=("mine.py", "mine.py --device cpu --exp-name on_cpu"), seeds=(1, 2, 3, 4), workers=8))
    seen = [path.read_text().split("sees")[-1].strip() for path in sorted(OUT.glob("*/output.txt"))]
    assert seen == ["3", "5", "3", "5", "", "", "", ""]


LONG = "--total-timesteps 20000 --num-envs 8 --hidden-size 8 --eval-episodes 1"


def wait_for_progress():
    wait_until(lambda: (FIRST / "checkpoint.pt").exists() and checkpoint(FIRST)["global_step"] > 0)


def assert_resumed_once_and_finished():
    assert json.loads((FIRST / "result.json").read_text())["global_step"] == 20_000
    assert (FIRST / "output.txt").read_text().count("--resume=") == 1
    steps = [step for step, _ in scalars(FIRST)["charts/SPS"]]
    assert steps == sorted(set(steps))


def test_an_interrupted_sweep_resumes_and_no_run_is_started_twice(launch, capsys):
    flags = "benchmark.sweep", "--scripts=a2c", "--env-ids=CartPole-v1", "--seeds=1", f"--flags={LONG}"
    process = launch(SimpleNamespace(__file__="-m"), *flags, env=os.environ | {"PYTHONPATH": str(sweep.ROOT)})
    wait_for_progress()
    assert sweep.sweep(arguments(flags=LONG)) == 1 and "another sweep is running it" in capsys.readouterr().out
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.finish(20) and process.returncode == 130
    assert checkpoint(FIRST)["global_step"] < 20_000
    assert sweep.sweep(arguments(flags=LONG)) == 0
    assert_resumed_once_and_finished()


def test_submitit_requeues_a_pre_empted_job_and_it_resumes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(sweep.ROOT))
    executor = submitit.LocalExecutor(Path("logs").absolute())
    executor.update_parameters(timeout_min=30)
    task = executor.submit(executors.SlurmTask(), *sweep.plan(arguments(flags=LONG), OUT.absolute()))
    try:
        wait_for_progress()
        (runner,) = psutil.Process(int(task.job_id)).children()
        for process in *runner.children(recursive=True), runner:  # Slurm warns every process of a job
            process.send_signal(signal.SIGUSR2)
        assert task.result() is None
    finally:
        task.cancel(check=False)
    assert "Stopped." in (FIRST / "output.txt").read_text()
    assert_resumed_once_and_finished()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"suite": "laptp"}, "unknown --suite"),
        ({"suite": "pong"}, "does not have CartPole-v1"),
        ({"suite": "pong", "env_ids": (), "preset": "fast"}, "leave nothing"),
        ({"env_ids": ()}, "give --scripts and --env-ids"),
        ({"env_ids": ("Pnog",)}, "unknown environment"),
        ({"scripts": ("missing.py",)}, "no script 'missing.py'"),
        ({"scripts": ("",)}, "no script ''"),
        ({"scripts": ("a2c", "a2c --recurrent")}, "--exp-name"),
        ({"flags": "--seed 3"}, "sets --seed itself"),
        ({"flags": "'"}, "cannot split"),
        ({"grid": ("gamma",)}, "--grid takes NAME=VALUE"),
        ({"grid": ("seed=1,2",)}, "sets --seed itself"),
        ({"threads": 0}, "at least 1"),
        ({"slurm": True}, "no sbatch"),
    ],
)
def test_mistakes(given, message, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(envs.Error, match=message):
        sweep.sweep(arguments(**given))
    assert os.listdir() == []
