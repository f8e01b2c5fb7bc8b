"""An MP4 of one game: what happened, what the agent saw, and a bar for what it thought of each action."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cv2
import gymnasium as gym
import imageio.v2 as imageio
import numpy as np

from arm_engines.wrappers import Observation

HEIGHT, HEADER, COLUMN, MARGIN = 336, 32, 128, 8  # in pixels; H.264 wants sides in multiples of 16
PAPER, INK, BAR, TAKEN = (24, 24, 24), (225, 225, 225), (86, 156, 214), (255, 170, 50)
MOST_LABELS = 24


def newest_frame(observation: Observation, history: int) -> list[np.ndarray]:
    """As a panel, if the agent sees pixels."""
    frames = observation.get("image") if isinstance(observation, dict) else observation
    if frames is None or frames.ndim < 3:
        return []
    newest = np.split(frames, history, axis=-1)[-1]
    newest = newest[..., :3] if newest.shape[2] >= 3 else newest[..., :1]
    rgb = np.broadcast_to(newest, (*newest.shape[:2], 3)).copy()
    return [cv2.resize(rgb, (HEIGHT, HEIGHT), interpolation=cv2.INTER_NEAREST)]


def write(panel: np.ndarray, text: str, y: float, color: tuple[int, ...] = INK) -> None:
    """Centred on the height `y`, and as large as fits."""
    (width, _), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, 1, 1)
    size = min(0.42, (panel.shape[1] - 2 * MARGIN) / max(1, width))
    cv2.putText(panel, text, (MARGIN, round(y) + 4), cv2.FONT_HERSHEY_SIMPLEX, size, color, 1, cv2.LINE_AA)


def bars(title: str, values: np.ndarray, low: float, high: float, action: int) -> np.ndarray:
    """A row for each action, on an axis from `low` to `high`, which includes zero."""
    panel, edges = np.full((HEIGHT, COLUMN, 3), PAPER, np.uint8), np.linspace(HEADER, HEIGHT - MARGIN, len(values) + 1)
    zero, *ends = np.interp([0, *values], [low, high], [MARGIN, COLUMN - MARGIN]).round().astype(int).tolist()
    gap = (edges[1] - edges[0]) / 5
    for k, end in enumerate(ends):
        corners = (zero, round(edges[k] + gap)), (end, round(edges[k + 1] - gap))
        cv2.rectangle(panel, *corners, TAKEN if k == action else BAR, cv2.FILLED)
    cv2.line(panel, (zero, HEADER), (zero, HEIGHT - MARGIN), INK)
    write(panel, title.replace("_", " "), 9)
    write(panel, f"{low:.2g} to {high:.2g}", 23, BAR)
    return panel


class Film(contextlib.ExitStack):
    def __init__(self, path: Path, env: gym.Env, history: int) -> None:
        super().__init__()
        path.parent.mkdir(parents=True, exist_ok=True)
        self.writer: Any = self.enter_context(
            imageio.get_writer(path.absolute(), fps=env.metadata.get("render_fps", 30))
        )
        self.history = history
        self.names: list[str] = getattr(env.unwrapped, "get_action_meanings", list)()
        self.axes = defaultdict[str, tuple[float, float]](lambda: (0.0, 0.0), probabilities=(0.0, 1.0))

    def add(self, screen: Any, observation: Observation, outputs: Mapping[str, np.ndarray], action: int) -> None:
        """Each of `outputs` that has a value for every action gets a chart, whose axis only ever grows."""
        count, charts = len(outputs["probabilities"]), []
        for name in sorted(outputs, key="probabilities".__eq__):
            if outputs[name].shape == (count,):
                values, (low, high) = np.nan_to_num(outputs[name], posinf=0, neginf=0), self.axes[name]
                self.axes[name] = min(low, values.min()), max(high, values.max())
                charts.append(bars(name, values, *self.axes[name], action))
        game = cv2.resize(screen, (round(screen.shape[1] * HEIGHT / screen.shape[0] / 16) * 16, HEIGHT))
        seen = newest_frame(observation, self.history)
        self.writer.append_data(np.hstack([game, *seen, self.labels(count, action), *charts]))

    def labels(self, count: int, action: int) -> np.ndarray:
        names = self.names if len(self.names) == count else [f"action {k}" for k in range(count)]
        panel = np.full((HEIGHT, 16 * min(14, 3 + max(map(len, names)) // 2), 3), PAPER, np.uint8)
        for k in range(count) if count <= MOST_LABELS else [action]:
            y = HEADER + (k + 0.5) * (HEIGHT - HEADER - MARGIN) / count
            write(panel, names[k].lower(), y, TAKEN if k == action else INK)
        return panel
