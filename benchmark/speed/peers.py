"""Stable-Baselines3's PPO with the frames, the network and the settings of `ppo.py`, as a contender."""

import functools
import json
import math
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import tyro
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecNormalize
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import envs
import ppo
from arm_engines.wrappers import episode_charts
from arm_harness.inputs import Statistics
from arm_harness.settings import complete


class Features(BaseFeaturesExtractor):
    """The inputs and the hidden layers of our scripts, for vectors, or frames as floats with their channels first."""

    def __init__(self, space: gym.spaces.Box, args: Any) -> None:
        super().__init__(space, args.hidden_size)
        self.trunk = ppo.hidden_layers((*space.shape[1:], space.shape[0]), replace(args, precision="fp32"))
        for weights in self.parameters():  # the library's initialization takes no other layout
            weights.data = weights.data.contiguous()

    def forward(self, obs: Tensor) -> Tensor:
        return self.trunk(obs.movedim(1, -1))


class Normalizing(BaseCallback):
    """Keeps the statistics of `Features` up to date, as `Run` does for the scripts."""

    def _on_training_start(self) -> None:
        self.statistics = Statistics(self.model.policy, lambda obs: obs, starting=True)

    def _on_rollout_start(self) -> None:
        if self.num_timesteps:
            self.statistics.end_iteration()

    def _on_step(self) -> bool:
        self.statistics.note(torch.tensor(self.locals["new_obs"], device=self.model.device).movedim(1, -1))
        return True


def make_matched_ppo(env: VecEnv, args: ppo.Args) -> PPO:
    """The library's value loss has no ½, so its weight is half of ours. It scales rewards in its own way."""
    layers: dict[str, Any] = {"features_extractor_class": Features, "features_extractor_kwargs": {"args": args}}
    layers |= {"net_arch": [], "normalize_images": False, "share_features_extractor": args.shared_trunk}
    model = PPO(
        "MlpPolicy" if len(env.observation_space.shape or ()) == 1 else "CnnPolicy",
        VecNormalize(env, norm_obs=False, gamma=args.gamma) if args.normalize_rewards else env,
        LinearSchedule(args.learning_rate, 0, 1), args.num_steps, args.minibatch_size, args.update_epochs, args.gamma,
        args.gae_lambda, args.clip_coef, args.clip_coef if args.clip_vloss else None, ent_coef=args.ent_coef,
        vf_coef=args.vf_coef / 2, max_grad_norm=args.max_grad_norm, policy_kwargs=layers, seed=args.seed,
        device=args.device,
    )  # fmt: skip
    if not args.orthogonal:
        ppo.redraw_uniformly(model.policy)
        ppo.redraw_uniformly(model.policy.action_net, gain=0.01)
    return model


class Logging(BaseCallback):
    """Logs as the scripts do, and ends training once the mean of the last `games` has reached `score`."""

    def __init__(self, run_dir: str, score: float, games: int) -> None:
        super().__init__()
        self.run_dir, self.score, self.games = run_dir, score, games
        self.step, self.returns = 0, list[float]()

    def _on_training_start(self) -> None:
        print(f"Writing to {self.run_dir}", flush=True)
        self.writer, self.started = SummaryWriter(self.run_dir), time.monotonic()

    def _on_rollout_start(self) -> None:
        if self.step:
            self._on_training_end()

    def _on_step(self) -> bool:
        for charts in map(episode_charts, self.locals["infos"]):
            self.step += 1
            if charts:
                self.returns.append(charts["charts/episodic_return"])
                self.writer.add_scalar("charts/episodic_return", self.returns[-1], self.step)
                if len(self.returns) >= self.games and np.mean(self.returns[-self.games :]) >= self.score:
                    return False
        return True

    def _on_training_end(self) -> None:
        self.writer.add_scalar("charts/SPS", self.step / (time.monotonic() - self.started), self.step)
        self.writer.flush()


def train(
    env_id: str, run_dir: str, settings: str = "{}", seed: int = 1, threads: int = 0, score: float = math.inf,
    games: int = 20, subprocesses: bool = False,
) -> PPO:  # fmt: skip
    """Trains the counterpart of `ppo.py` with the `settings` given as JSON."""
    torch.set_num_threads(threads or torch.get_num_threads())
    ours = complete(ppo.Args(env_id=env_id, seed=seed, **json.loads(settings)), {})
    makers: Any = [functools.partial(envs.make_env, ours.task, **ours.frames)] * ours.args.num_envs
    with closing((SubprocVecEnv if subprocesses else DummyVecEnv)(makers)) as env:
        callbacks = [Logging(run_dir, score, games), Normalizing()]
        return make_matched_ppo(env, ours.args).learn(ours.args.total_timesteps, callbacks)


if __name__ == "__main__":
    tyro.cli(train)
