"""`Run`, which a script's `train` opens: it steps the environments, and logs and saves what the loop hands it."""

import json
import math
import shlex
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from statistics import fmean
from typing import Any, TypeVar, cast

import gymnasium as gym
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

import envs
from arm_engines.errors import NotFinite
from arm_engines.probes import seed_globals
from arm_engines.wrappers import episode_charts
from arm_harness import checkpoints, checks, device, directory, graphs, policy, settings, tracking
from arm_harness.frames import Batch, Frames, Obs
from arm_harness.inputs import RewardUnit, Statistics
from arm_harness.memory import Memory
from arm_harness.record import Points, Record, memory_file
from arm_harness.settings import CommonArgs

SECONDS_BETWEEN_SAVES = 10
SHARE_FOR_SAVING = 0.03  # of the time, where a replay memory makes saving slow
GRACE_SECONDS = 2
Function = TypeVar("Function", bound=Callable[..., Any])
MakeEnv = Callable[..., gym.Env] | None
"""Makes the environment in place of --env-id, given the --env-kwargs."""
Callback = Callable[[dict[str, Any]], object] | None
"""Gets each iteration's metrics, its "global_step" and the "recent_return", and ends the run by returning true."""


class Run(ExitStack):
    """A run's settings, environments, logs and checkpoints. Leaving it closes everything that it opened."""

    def __init__(self, args: CommonArgs, make_env: MakeEnv = None, callback: Callback = None) -> None:
        super().__init__()
        self.points: Points = []
        self.recent_returns = deque[float](maxlen=20)
        self.rewards: list[float] = []  # the mean of each step of this iteration
        self.memory: Memory | None = None
        self.sharing: device.Sharing | None = None
        self.on_iteration, self.called_off, self.stopping, self.saving = callback, False, False, False
        with ExitStack() as stack:  # so that a refusal closes what came before it
            self.open(args, make_env, stack)
            self.push(stack.pop_all())

    # ------------------------------------------------------------ before the loop

    def open(self, given: CommonArgs, make_env: MakeEnv, stack: ExitStack) -> None:
        if directory.is_continued(given) and (directory.choose(given) / "checkpoint.pt").exists():
            stack.enter_context(directory.locked(directory.choose(given)))
        self.saved = checkpoints.load(given.resume, given.script.algorithm) if given.resume else {}
        self.global_step, self.seconds = self.saved.get("global_step", 0), self.saved.get("train_seconds", 0.0)
        self.complete = settings.complete(given, self.saved.get("args", {}), make_env)
        self.args = self.complete.args
        args, task, frames = self.args, self.complete.task, self.complete.frames
        checks.check_flags(args, task)
        self.record = Record(self.complete, self.saved)
        self.dir, self.trains = self.record.dir, self.goes_on or not self.record.is_continued
        torch.set_num_threads(args.threads)
        stack.enter_context(threadpool_limits(args.threads, "blas"))
        if args.device == "cuda":
            stack.enter_context(device.on_cuda())
        if args.capture_video:
            policy.try_filming(self.complete)

        # Algorithms that shared their games would have curves that rise and dip together.
        entropy = args.seed, self.global_step, *args.script.algorithm.encode()
        seed, games_seed = np.random.SeedSequence(entropy).generate_state(2).tolist()
        self.envs = envs.VectorEnv(task, args.num_envs, games_seed, self.global_step, args.threads, **frames)
        stack.callback(self.envs.close)
        checks.check_fit(args, self.envs.shape, self.envs.num_actions)
        self.frames = Frames(self.envs.boxes, args.num_envs, args.frame_history, args.device)
        self.unit = RewardUnit(args.num_envs, args.gamma, self.saved.get("reward_sums"))
        seed_globals(seed)
        torch.manual_seed(seed)

    def keep(self, steps: int, flag: str) -> None:
        """Has `frames` hold the observations of this many of the newest steps. If they cannot fit, `flag` is named."""
        self.frames.keep(min(steps, self.args.total_timesteps), flag)

    def remember(self, steps: int, flag: str) -> Memory:
        """A replay memory for this many steps. It is saved with the run, and comes back when that is resumed."""
        self.keep(steps, flag)
        rows = min(steps // self.args.num_envs, math.ceil(self.args.total_timesteps / self.args.num_envs))
        self.memory = Memory(max(1, rows), self.frames)
        if self.global_step and self.trains:
            path = memory_file(directory.run_dir_of(self.args.resume), self.global_step)
            if path.exists() and "num_envs" not in self.record.change:
                self.memory.load(path)
            else:
                self.record.change["memory"] = "lost"
                self.saved.setdefault("notes", []).append(
                    "the replay memory starts empty, so reports keep this run apart"
                )
        return self.memory

    def start(self, agent: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """Restores a resumed run and opens the run directory."""
        args, self.agent, self.optimizer = self.args, agent, optimizer
        if args.device == "cpu":
            device.avoid_denormals(optimizer)
        self.graphs = graphs.Graphs(self, optimizer) if args.cuda_graphs and args.device == "cuda" else None
        self.learning_rates = [group["lr"] for group in self.optimizer.param_groups]
        if self.saved:
            checkpoints.restore_agent(agent, self.saved.pop("agent"), args.env_id)
            checkpoints.restore_optimizer(self.optimizer, self.saved.pop("optimizer"))
        self.set_learning_rate()
        self.frames.begin(self.envs.reset())
        if args.device == "cpu" and args.threads > 1:
            self.sharing = self.enter_context(closing(device.Sharing(args.threads)))
            self.enter_context(optimizer.register_step_post_hook(self.sharing.adjust))  # a fit can take minutes
        self.statistics = Statistics(agent, self.frames.__getitem__, starting=self.global_step == 0)
        self.statistics.note(self.frames.current)
        self.enter_context(self.record).open(self.trains)
        self.best = checkpoints.Best(self.dir / "best.pt", agent, self.global_step)
        if not self.record.is_continued:
            self.save()
        self.push(self.explain_exit)
        if threading.current_thread() is threading.main_thread():  # no other can handle signals
            for number in signal.SIGINT, signal.SIGTERM:
                self.callback(signal.signal, number, signal.signal(number, self.interrupt))
        for note in self.saved.get("notes", []) + checks.notes(self.complete):
            print(f"note: {note}", file=sys.stderr)
        print(checks.spaces_line(self.complete, self.envs))
        print(f"Writing to {self.dir}" if self.trains else f"{self.dir} has no more to train", flush=True)
        self.bar = self.enter_context(tracking.progress_bar(args.last_step, self.global_step))
        self.started, self.next_save = time.monotonic() - self.seconds, -math.inf

    # ------------------------------------------------------------ within the loop

    @property
    def goes_on(self) -> bool:
        return self.global_step < self.args.last_step and not self.called_off

    @property
    def obs(self) -> Obs:
        """The observations to act on, [envs, ...]."""
        return self.frames.read(self.frames.current)

    def rollout(self, steps: int) -> range:
        """How often to step the environments for `steps` transitions, or for those left if they are fewer."""
        self.keep(steps, "a rollout")
        return range(math.ceil(min(steps, self.args.total_timesteps - self.global_step) / self.args.num_envs))

    def step(self, actions: Tensor, **kept: Tensor) -> Batch:
        """One transition of each environment, with what is to be `kept` beside it."""
        try:
            step = self.envs.step(actions.tolist())
        except NotFinite as error:
            raise envs.Error(f"{error} after step {self.global_step}") from error
        obs, next_obs = self.frames.current, self.frames.add(step)
        self.statistics.note(self.frames.current)
        if self.args.normalize_rewards:
            self.unit.note(step)
        self.rewards.append(float(step.rewards.sum()) / len(actions))
        for info in step.infos:
            self.global_step += 1
            if charts := episode_charts(info):
                self.points.append((self.global_step, charts))
                self.best.note(charts)
                self.recent_returns.append(charts["charts/episodic_return"])
                self.bar.set_postfix_str(f"return {fmean(self.recent_returns):.2f}", refresh=False)
        self.bar.total = max(self.bar.total, self.global_step)  # the last iteration may pass the stop
        self.bar.update(len(actions))
        for name in "rewards", "terminated", "truncated":
            kept[name] = torch.from_numpy(getattr(step, name)).to(self.args.device)
        return Batch(obs=obs, actions=actions, next_obs=next_obs, **kept)

    def captured(self, function: Function) -> Function:
        """With --cuda-graphs, the same function of tensors as a graph. Otherwise the function itself."""
        return cast(Function, graphs.Captured(function, self.graphs)) if self.graphs else function

    @torch.no_grad()
    def next_values(self, value: nn.Module, batch: Batch) -> Tensor:
        """V(next_obs) [time, envs]. It is the next step's value, except where an episode or the batch is cut."""
        values, cut = batch.values.roll(-1, 0), batch.truncated.clone()
        cut[-1] = True
        for k in cut.flatten().nonzero().squeeze(1).split(256):
            values.view(-1)[k] = value(self.frames[batch.next_obs.flatten()[k]]).squeeze(1)
        return values

    @property
    def reward_unit(self) -> float:
        """What a script divides rewards by when it learns from them. It is 1 without --normalize-rewards."""
        return self.unit.value()

    @property
    def progress(self) -> float:
        """The share of --total-timesteps that has been played."""
        return min(1, self.global_step / self.args.total_timesteps)

    def set_learning_rate(self) -> None:
        """Sets each group's step size to the one that it was made with, less what --anneal-lr has taken off."""
        remaining = 1 - self.progress if self.args.anneal_lr else 1
        for group, learning_rate in zip(self.optimizer.param_groups, self.learning_rates, strict=False):
            group["lr"] = learning_rate * remaining

    def end_iteration(self, metrics: dict[str, Any]) -> None:
        """Logs an iteration's metrics, and saves a checkpoint unless the last is still fresh."""
        self.frames.check()
        self.seconds = time.monotonic() - self.started
        charts = {tag: float(value) for tag, value in metrics.items()} | {"charts/SPS": self.global_step / self.seconds}
        if not all(map(math.isfinite, charts.values())):  # a loss, unless it left the weights sound
            self.check_weights()
        if self.args.normalize_rewards or self.reward_unit != 1:
            charts["charts/reward_unit"] = self.reward_unit
        if self.rewards:
            charts["charts/reward_per_step"], self.rewards = fmean(self.rewards), []
            if not self.recent_returns:  # its games may never end
                self.bar.set_postfix_str(f"reward a step {charts['charts/reward_per_step']:.3g}", refresh=False)
        self.points.append((self.global_step, charts))
        self.statistics.end_iteration()
        self.best.end_iteration(self.global_step)
        self.set_learning_rate()
        if self.sharing:
            self.sharing.adjust()
        try:
            self.report(charts)
        finally:
            if self.stopping or not self.goes_on or time.monotonic() > self.next_save:
                self.save()
        if self.stopping:
            raise KeyboardInterrupt

    def report(self, charts: dict[str, float]) -> None:
        if self.on_iteration:
            recent = fmean(self.recent_returns) if self.recent_returns else math.nan
            self.called_off = True  # if it raises, as Optuna's pruning does
            self.called_off = bool(
                self.on_iteration(charts | {"global_step": self.global_step, "recent_return": recent})
            )

    def check_weights(self) -> None:
        if not all(weights.isfinite().all() for weights in self.agent.parameters()):
            raise envs.Error(f"non-finite weights at step {self.global_step}: check the rewards and the learning rate")

    def save(self) -> None:
        self.check_weights()
        began, self.saving = time.monotonic(), True
        header = {"algorithm": self.args.script.algorithm, "run_id": self.record.id, "args": self.complete.portable}
        header["spaces"] = self.envs.shape, self.envs.num_actions
        checkpoint = header | {"global_step": self.global_step, "train_seconds": self.seconds}
        checkpoint |= {"agent": self.agent.state_dict(), "optimizer": self.optimizer.state_dict()}
        self.record.save(checkpoint | {"reward_sums": self.unit.sums.tolist()}, self.points, self.memory)
        self.best.save(header)
        self.points, self.saving, now = [], False, time.monotonic()
        self.next_save = now + max(SECONDS_BETWEEN_SAVES, (now - began) / SHARE_FOR_SAVING)

    # ------------------------------------------------------------ the end

    def interrupt(self, number: int, frame: object) -> None:
        """Gives the iteration a moment to end and be saved. After that, the last checkpoint stands."""
        if self.stopping:
            raise KeyboardInterrupt
        self.stopping = True
        timer = threading.Timer(GRACE_SECONDS, lambda: None if self.saving else signal_main_thread(number))
        timer.start()
        self.callback(timer.cancel)

    def explain_exit(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure:
            command = shlex.join([sys.executable, self.args.script.file, "--resume", str(self.dir.absolute())])
            print(f"Stopped. To go on from the last checkpoint:\n  {command}", file=sys.stderr)

    def finish(self, player: policy.Player) -> dict[str, Any]:
        """Evaluates the agent and writes `result.json`, unless the run had one for this step already."""
        path, videos = self.dir / "result.json", self.dir / "videos"
        self.bar.close()
        self.envs.close()
        films = self.args.capture_video and not any(videos.glob(f"step-{self.global_step}-*"))
        games = policy.evaluate(player, self.complete, self.global_step, videos if films else None)
        result = {"run_dir": str(self.dir), "global_step": self.global_step, "train_seconds": self.seconds} | games
        if self.trains or directory.read_json(path).get("global_step") != self.global_step:
            directory.write_atomically(path, json.dumps(result).encode())
        if self.args.eval_episodes:
            print(policy.summary(games))
        if self.record.wandb:
            tracking.upload_result(self.record.wandb, result, videos)
        return result


def signal_main_thread(number: int) -> None:
    """There the signal also ends a wait. `os.kill` would end the process outright on Windows."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)
