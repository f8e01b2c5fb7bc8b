"""Named sweeps: one for each of the paper's figures at its own settings, and comparisons with the fast preset."""

from dataclasses import dataclass

from envs import PONGS


@dataclass(frozen=True)
class Grid:
    """Every script on every task with every seed. A script may be followed by flags of its own."""

    scripts: tuple[str, ...]
    env_ids: tuple[str, ...]
    seeds: tuple[int, ...] = (1, 2, 3)
    preset: str | None = "paper"
    """None leaves it to each task."""
    flags: tuple[str, ...] = ()
    varied: tuple[str, ...] = ()
    """Entries as a sweep's --grid takes them."""


MAIN = "arm_onpolicy", "ddqn_dueling", "trpo"
ALL_FEEDFORWARD = *MAIN, "arm_offpolicy", "a2c"
VALUE_BASED = "arm_onpolicy", "ddqn_dueling", "ddqn_fitted"
RECURRENT = "a2c --recurrent --exp-name=a2c_lstm"
CORRIDORS = "Corridor+", "Corridor+Occluded"
# The paper's text does not name its seven games. These are the seven of Mnih et al. (2013).
ATARI_GAMES = "BeamRider", "Breakout", "Enduro", "Pong", "Qbert", "Seaquest", "SpaceInvaders"
POPGYM = "popgym:popgym-{}Easy-v0".format
NOISY_CARTPOLE = POPGYM("NoisyPositionOnlyCartPole")
TUNED_POPGYM = NOISY_CARTPOLE, POPGYM("RepeatPrevious")
UNTUNED_POPGYM = POPGYM("RepeatFirst"), POPGYM("CountRecall"), POPGYM("MultiarmedBandit")
PPO_LSTM = "ppo --recurrent --feedback --exp-name=ppo_lstm"  # the inputs and the network of arm_recurrent
VECTOR_FIT = "--sequence-length=64 --minibatch-size=256 --update-epochs=8 --learning-rate=2.5e-3 --gae-lambda=0.8"
ON_VECTORS = "arm_recurrent", f"{PPO_LSTM} {VECTOR_FIT}"
ON_PIXELS = "arm_recurrent", f"{PPO_LSTM} --num-steps=128 --ent-coef=0.01"
RECIPE_TASKS = "Corridor+Occluded", "MyWayHome", "Pong", "PongOccluded", "Qbert", "Breakout", "BlockworldCurriculum"
RIVALS = "arm_onpolicy", "ddqn_dueling", "ppo"
FIVE_SEEDS = 1, 2, 3, 4, 5
FIRST_HALF = "--stop-at=60000"  # of the fast preset on Corridor+, by when most is learnt
HISTORY = "--frame-history=4"
WITHOUT = {
    "steady_update": "--update=paper",
    "exploration_floor": "--exploration-floor=0",
    "shared_trunk": "--no-shared-trunk",
    "center_values": "--no-center-values",
}
"""The flag that takes each of ARM's departures out of the fast preset."""


def ablated(unused: str) -> tuple[str, ...]:
    """ARM, and ARM without each departure in turn, but for one that is `unused` in the task's preset.

    The fixed total cannot be taken out, so it is made smaller.
    """
    entries = (f"arm_onpolicy {flag} --exp-name=no_{name}" for name, flag in WITHOUT.items() if name != unused)
    return "arm_onpolicy", *entries, "arm_onpolicy --regret-total=1 --exp-name=small_total"


SUITES = {
    "mywayhome": [Grid(ALL_FEEDFORWARD, ("MyWayHome",))],
    "malmo": [Grid(MAIN, ("MalmoCurriculum", "MalmoCurriculumSlow"))],
    "blockworld": [Grid(MAIN, ("BlockworldCurriculum", "BlockworldCurriculumSlow"))],
    "corridor": [Grid(MAIN, CORRIDORS)],
    "pong": [Grid(MAIN, PONGS)],
    "lstm": [Grid(("a2c", RECURRENT), ("MyWayHome",))],
    "atari": [Grid(VALUE_BASED, ATARI_GAMES)],
    "aliased": [Grid(RIVALS, ("AliasedCorridor",), preset="fast")],
    "memory": [
        Grid(ON_VECTORS, ("TMaze",), preset="fast"),
        Grid(ON_VECTORS, ("TMaze",), preset="fast", varied=('env-kwargs={"length": 30}',)),
        Grid(ON_VECTORS, TUNED_POPGYM + UNTUNED_POPGYM, preset="fast", flags=("--total-timesteps=400000",)),
        Grid(ON_PIXELS, ("PongSingleFrame",), preset="fast"),
        Grid(ON_PIXELS, ("PongSingleFrame",), preset="fast", flags=("--flicker=0.5", "--total-timesteps=1000000")),
    ],
    "recipe": [Grid(RIVALS, RECIPE_TASKS, FIVE_SEEDS, preset="fast")],
    "precision": [Grid(("arm_onpolicy",), ("Breakout",), FIVE_SEEDS, "fast", varied=("precision=fp32,bf16",))],
    "ablation": [
        Grid(ablated("center_values"), ("Corridor+Occluded",), preset="fast", flags=(FIRST_HALF,)),
        Grid(ablated("shared_trunk"), (NOISY_CARTPOLE,), preset="fast", flags=("--stop-at=100000", HISTORY)),
    ],
}
