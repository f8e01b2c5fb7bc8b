"""What an agent makes of a fixed game. It uses only names that every release has, so it also records the fixtures."""

import numpy as np
import torch


@torch.no_grad()
def along_a_game(algorithm, agent, env):
    """π [steps, actions], or Q for the Q-learners, over eight steps of fixed actions."""
    rows, state = [], agent.initial_state(1) if algorithm in ("a2c", "ppo") else None
    observation, _ = env.reset(seed=1)
    for action in np.random.default_rng(0).integers(2, size=8):
        parts = observation.items() if isinstance(observation, dict) else None
        obs = {name: torch.tensor(x[None]) for name, x in parts} if parts else torch.tensor(observation[None])
        if state is not None:
            log_policy, _, state = agent(obs, state)
            rows.append(log_policy.exp())
        elif algorithm.startswith("arm"):
            rows.append(agent.policy(obs)[0])
        else:
            rows.append(agent.policy(obs).exp() if algorithm == "trpo" else getattr(agent, "q", agent)(obs))
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            observation, _ = env.reset()
    return torch.cat(rows).numpy()
