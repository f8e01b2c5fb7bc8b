"""`Run`, which a script's `train` opens: it steps the environments, and logs and saves what the loop hands it."""

import json
import math
import random
import shlex
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node
from torch.utils.tensorboard import SummaryWriter

import envs
from arm_engines.errors import NotFinite
from arm_engines.wrappers import episode_charts
from arm_harness import checkpoints, checks, device, directory, graphs, policy, settings, tracking
from arm_harness.frames import Frames, Obs
from arm_harness.inputs import RewardUnit, Statistics
from arm_harness.settings import CommonArgs

SECONDS_BETWEEN_SAVES = 10
GRACE_SECONDS = 2
Function = TypeVar("Function", bound=Callable[..., Any])


class Batch(SimpleNamespace):
    """Transitions: obs, actions, rewards, next_obs, terminated, truncated, and whatever a script keeps with them.

    Each is a tensor [envs, ...] from `Run.step`, or [time, envs, ...] from `of`. `run.frames[obs]` reads observations.
    After a truncation `next_obs` is the episode's true last one; after a termination, the next episode's first.
    """

    @classmethod
    def of(cls, steps: list["Batch"]) -> "Batch":
        return cls(**{name: torch.stack([vars(step)[name] for step in steps]) for name in vars(steps[0])})


register_pytree_node(  # so that a captured function can take a batch
    Batch, lambda batch: ([vars(batch)], None), lambda parts, _: Batch(**next(iter(parts)))
)


class Run(ExitStack):
    """A run's settings, environments, logs and checkpoints. Leaving it closes everything that it opened."""

    def __init__(self, args: CommonArgs) -> None:
        super().__init__()
        self.points: list[tuple[int, dict[str, float]]] = []
        self.recent_returns = deque[float](maxlen=20)
        self.wandb: Any = None
        self.sharing: device.Sharing | None = None
        self.stopping = False
        with ExitStack() as stack:  # so that a refusal closes what came before it
            self.open(args, stack)
            self.push(stack.pop_all())

    # ------------------------------------------------------------ before the loop

    def open(self, given: CommonArgs, stack: ExitStack) -> None:
        if directory.is_continued(given) and (directory.choose(given) / "checkpoint.pt").exists():
            stack.enter_context(directory.locked(directory.choose(given)))
        self.saved = checkpoints.load(given.resume, given.script.algorithm) if given.resume else {}
        self.global_step, self.seconds = self.saved.get("global_step", 0), self.saved.get("train_seconds", 0.0)
        self.complete = settings.complete(given, self.saved.get("args", {}))
        self.args = self.complete.args
        args, task, frames = self.args, self.complete.task, self.complete.frames
        checks.check_flags(args, task)
        torch.set_num_threads(args.threads)
        stack.enter_context(threadpool_limits(args.threads, "blas"))
        if args.device == "cuda":
            stack.enter_context(device.on_cuda())
        if args.capture_video:
            policy.try_filming(self.complete)

        # Algorithms that shared their games would have curves that rise and dip together.
        entropy = args.seed, self.global_step, *args.script.algorithm.encode()
        seed, games_seed = np.random.SeedSequence(entropy).generate_state(2).tolist()
        random.seed(seed)
        np.random.seed(seed)
        self.envs = envs.VectorEnv(task, args.num_envs, games_seed, self.global_step, args.threads, **frames)
        stack.callback(self.envs.close)
        checks.check_fit(args, self.envs.shape)
        self.frames = Frames(self.envs.boxes, args.num_envs, args.frame_history, args.device)
        self.unit = RewardUnit(args.num_envs, args.gamma, self.saved.get("reward_sums"))
        torch.manual_seed(seed)

    def keep(self, steps: int, flag: str) -> None:
        """Has `frames` hold the observations of this many of the newest steps. If they cannot fit, `flag` is named."""
        self.frames.keep(min(steps, self.args.total_timesteps), flag)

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
        self.open_directory()
        self.best = checkpoints.Best(self.dir / "best.pt", agent, args.script.algorithm, self.global_step)
        self.save()
        self.push(self.explain_exit)
        if threading.current_thread() is threading.main_thread():  # no other can handle signals
            for number in signal.SIGINT, signal.SIGTERM:
                self.callback(signal.signal, number, signal.signal(number, self.interrupt))
        for note in self.saved.get("notes", []) + checks.notes(self.complete):
            print(f"note: {note}", file=sys.stderr)
        print(checks.spaces_line(self.complete, self.envs.shape, self.envs.num_actions))
        print(f"Writing to {self.dir}", flush=True)
        self.bar = self.enter_context(tracking.progress_bar(args.last_step, self.global_step))
        self.started, self.saved_at = time.monotonic() - self.seconds, -math.inf

    def open_directory(self) -> None:
        args, self.dir = self.args, directory.choose(self.args)
        if directory.is_continued(args):
            self.id = self.saved["run_id"]
        else:
            self.id = uuid.uuid4().hex[:12]
            self.enter_context(directory.claimed(self.dir))
        config = directory.config_of(args, self.dir)
        if args.track:
            self.wandb = tracking.connect(args, self.dir, self.id, config)
            self.push(lambda failure, *details: self.wandb.finish(exit_code=1 if failure else 0))
        directory.write_atomically(self.dir / "config.json", json.dumps(config, indent=2, default=str).encode())
        self.writer = self.enter_context(SummaryWriter(str(self.dir.absolute())))

    # ------------------------------------------------------------ within the loop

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
        for info in step.infos:
            self.global_step += 1
            if charts := episode_charts(info):
                self.points.append((self.global_step, charts))
                self.best.note(charts)
                self.recent_returns.append(charts["charts/episodic_return"])
                self.bar.set_postfix_str(f"return {np.mean(self.recent_returns):.2f}", refresh=False)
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
        if not all(map(math.isfinite, charts.values())):
            raise envs.Error(f"a non-finite loss at step {self.global_step}: check the rewards and the learning rate")
        if self.args.normalize_rewards or self.reward_unit != 1:
            charts["charts/reward_unit"] = self.reward_unit
        self.points.append((self.global_step, charts))
        self.statistics.end_iteration()
        self.best.end_iteration(self.global_step)
        self.set_learning_rate()
        if self.sharing:
            self.sharing.adjust()
        is_last = self.stopping or self.global_step >= self.args.last_step
        if is_last or time.monotonic() > self.saved_at + SECONDS_BETWEEN_SAVES:
            self.save()
        if self.stopping:
            raise KeyboardInterrupt

    def save(self) -> None:
        """Writes the checkpoint and only then the points that it covers, so a resumed run never logs one twice."""
        if not all(weights.isfinite().all() for weights in self.agent.parameters()):
            raise envs.Error(f"non-finite weights at step {self.global_step}: check the rewards and the learning rate")
        header = {"algorithm": self.args.script.algorithm, "run_id": self.id, "args": self.complete.portable}
        header["spaces"] = self.envs.shape, self.envs.num_actions
        checkpoint = header | {"global_step": self.global_step, "train_seconds": self.seconds}
        checkpoint |= {"agent": self.agent.state_dict(), "optimizer": self.optimizer.state_dict()}
        checkpoint["reward_sums"] = self.unit.sums.tolist()
        checkpoints.save(self.dir / "checkpoint.pt", checkpoint)
        for step, charts in self.points:
            for tag, value in charts.items():
                self.writer.add_scalar(tag, value, step)
            if self.wandb:
                self.wandb.log(charts | {"global_step": step})
        self.writer.flush()
        self.points, self.saved_at = [], time.monotonic()
        self.best.save(header)

    # ------------------------------------------------------------ the end

    def interrupt(self, number: int, frame: object) -> None:
        """Gives the iteration a moment to end and be saved. After that, the last checkpoint stands."""
        if self.stopping:
            raise KeyboardInterrupt
        self.stopping = True
        timer = threading.Timer(GRACE_SECONDS, signal_main_thread, [number])
        timer.start()
        self.callback(timer.cancel)

    def explain_exit(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure:
            command = shlex.join([sys.executable, self.args.script.file, "--resume", str(self.dir.absolute())])
            print(f"Stopped. To go on from the last checkpoint:\n  {command}", file=sys.stderr)

    def finish(self, act: policy.Act) -> dict[str, Any]:
        """Evaluates `act(observation [1, ...], episode has just begun)` and writes `result.json`."""
        args, videos = self.args, self.dir / "videos"
        self.bar.close()
        self.envs.close()
        games = policy.evaluate(act, self.complete, self.global_step, videos)
        result = {"global_step": self.global_step, "train_seconds": self.seconds} | games
        directory.write_atomically(self.dir / "result.json", json.dumps(result).encode())
        if args.eval_episodes:
            print(f"Mean return of {args.eval_episodes} evaluation episodes: {np.mean(result['eval_returns']):.2f}")
        if self.wandb:
            tracking.upload_result(self.wandb, result, videos)
        return result


def signal_main_thread(number: int) -> None:
    """There the signal also ends a wait. `os.kill` would end the process outright on Windows."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)
