"""The five levels in first person, drawn and simulated by the Doom engine. This is not Minecraft."""

import math
import uuid
from typing import Any

import numpy as np
import vizdoom
from vizdoom import Button, GameVariable, ScreenResolution

from arm_engines.doom import Doom, engine_home
from arm_engines.wrappers import ResetResult, StepResult
from minecraft import levels, wad

TICS = 5  # a step, like Minecraft's five ticks
WALK = 50  # the most that the engine takes; `wad.PLAYER` turns it into Minecraft's pace


class Blockworld(Doom):
    """One level, with a new `layout` each episode. `reset(options={"level": n})` changes the level."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, level: int, render_mode: str | None = None, low_res: bool = False) -> None:
        self.level, self.steps, self.low_res = levels.checked(level), 0, low_res
        self.map_file = engine_home().path / f"{uuid.uuid4().hex}.wad"
        degrees = levels.TURN_DEGREES_PER_SECOND * levels.STEP_SECONDS / TICS
        actions = [
            {Button.MOVE_FORWARD_BACKWARD_DELTA: move * WALK, Button.TURN_LEFT_RIGHT_DELTA: turn * degrees}
            for move, turn in levels.ACTIONS
        ]
        super().__init__(self.set_up, actions, TICS, render_mode)

    def set_up(self, game: vizdoom.DoomGame) -> None:
        resources = self.map_file.with_suffix(".resources.wad")
        resources.write_bytes(wad.resources_wad())
        game.set_doom_scenario_path(str(resources))
        game.set_screen_resolution(ScreenResolution.RES_160X120 if self.low_res else ScreenResolution.RES_320X240)
        game.set_render_hud(False)
        game.set_render_weapon(False)
        game.set_render_screen_flashes(False)
        game.set_episode_start_time(10)  # the engine ignores buttons for its first few tics
        game.add_game_args("+movebob 0")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        self.level, self.steps = levels.checked((options or {}).get("level", self.level)), 0
        return super().reset(seed=seed)

    def begin_episode(self) -> None:
        self.layout = levels.generate(self.level, int(self.np_random.integers(2**31)))
        self.gold = np.argwhere(self.layout.blocks == levels.GOLD)[0] + 0.5
        self.map_file.write_bytes(wad.map_wad(self.layout))
        self.game.set_doom_map(f"file:{self.map_file.name}")  # relative to the engine's working directory
        super().begin_episode()

    def step(self, action: Any) -> StepResult:
        frame, _, died, crashed, _ = super().step(action)
        self.steps += 1
        event: levels.Event = "death" if died else "gold" if not crashed and self.touches_gold() else None
        return frame, *levels.judge(self.level, self.steps, event, cut=crashed)

    def pose(self) -> tuple[float, float, float]:
        """The player's row and column in blocks, and its heading in radians from the columns' axis to the rows'."""
        variables = GameVariable.POSITION_Y, GameVariable.POSITION_X, GameVariable.ANGLE
        y, x, degrees = map(self.game.get_game_variable, variables)
        return y / wad.BLOCK, x / wad.BLOCK, math.radians(degrees)

    def touches_gold(self) -> bool:
        row, column, _ = self.pose()
        return bool(max(abs(row - self.gold[0]), abs(column - self.gold[1])) < 0.5 + wad.RADIUS + 0.05)
