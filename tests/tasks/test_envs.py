import cv2
import gymnasium as gym
import numpy as np
import pytest
import vizdoom
from gymnasium.utils.env_checker import check_env
from pytest import approx
from vizdoom import Button

import envs
from arm_engines.wrappers import stack_frames

pytestmark = pytest.mark.filterwarnings("ignore:.*WARN")  # check_env's advice on wrappers and unbounded boxes
LOCAL_TASKS = [name for name in envs.TASKS if not name.startswith("Malmo")]
DISTINCT = [name for name in LOCAL_TASKS if not name.endswith(("L2", "L3", "L4", "Slow"))]


def play(env, action, seed=None):
    """The results of every step of one episode."""
    env.reset(seed=seed)
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps


@pytest.mark.parametrize("env_id", [*DISTINCT, "Breakout", "CartPole-v1", "FrozenLake-v1"])
def test_check_env(env_id):
    with envs.make_env(env_id, render_mode="rgb_array") as env:
        check_env(env, skip_close_check=True)


@pytest.mark.parametrize("env_id", ["toy_envs:Halves-v0", "vizdoom.gymnasium_wrapper:VizdoomBasic-v1"])
def test_gymnasium_can_remake_someone_else_s_environment_from_its_spec(env_id):
    with envs.make_env(env_id, observations="auto") as env, gym.make(env.spec) as remade:
        np.testing.assert_equal(remade.reset(seed=1)[0], env.reset(seed=1)[0])


@pytest.mark.parametrize(
    ("env_id", "shape", "actions"),
    [
        ("CorridorPlusOccluded", (84, 84, 12), 8),
        ("MyWayHome", (84, 84, 12), 8),
        ("PongOccluded", (84, 84, 4), 6),
        ("PongSingleFrame", (84, 84, 1), 6),
        ("BlockworldCurriculum", (84, 84, 12), 4),
    ],
)
def test_tasks_are_registered_with_gymnasium(env_id, shape, actions):
    with gym.make(f"ARM/{env_id}-v0") as env:
        observation, _ = env.reset(seed=0)
        assert (observation.shape, observation.dtype, env.action_space.n) == (shape, np.uint8, actions)


@pytest.mark.parametrize(
    ("env_id", "size", "x", "y", "color"),
    [
        ("Corridor+Occluded", (120, 160), (30, 130), (10, 110), (0, 0, 0)),
        ("PongOccluded", (210, 160), (55, 105), (34, 194), (144, 72, 17)),
    ],
)
def test_masks_are_pixel_exact_and_come_before_resizing(env_id, size, x, y, color):
    with envs.make_env(env_id, frame_history=1, render_mode="rgb_array") as env:
        env.reset(seed=0)
        observation = [env.step(0)[0] for _ in range(3)][-1]
        resize = env
        while not isinstance(resize, envs.Resize):
            resize = resize.env
        rows, columns = np.indices(size)
        inside = ((x[0] <= columns) & (columns < x[1]) & (y[0] <= rows) & (rows < y[1]))[..., None]
        assert np.array_equal(resize.env.observation(np.full((*size, 3), 255, np.uint8)), np.where(inside, color, 255))
        assert np.array_equal(observation, resize.observation(np.where(inside, np.uint8(color), env.render())))


def test_small_frames_do_not_alias_fine_textures():
    checkerboard = np.repeat(np.indices((120, 160)).sum(0)[..., None] % 2 * 200, 3, -1).astype(np.uint8)
    resize = envs.Resize(envs.make_doom("my_way_home", None), 44, cv2.INTER_LINEAR)
    assert (resize.observation(checkerboard) == 100).all()


def test_a_mask_outside_the_frame_is_refused():
    with pytest.raises(envs.Error, match="does not lie within"):
        envs.Occlusion(envs.make_atari("pong", None), x=(100, 161), y=(0, 10))


@pytest.mark.parametrize("shape", [(5,), (6, 7, 1), (6, 7, 3)])
def test_stacking_equals_concatenation(shape):
    frames = list(np.random.default_rng(0).integers(256, size=(4, *shape), dtype=np.uint8))
    for count in 1, 4:
        assert np.array_equal(stack_frames(*frames[:count]), np.concatenate(frames[:count], -1))


def test_stacks_never_cross_episodes():
    env, time = envs.make_env("toy_envs:Counter-v0", 3), 0
    name = env.reset(seed=0)[0][0]
    for _ in range(100):
        observation, _, terminated, truncated, _ = env.step(0)
        assert observation.tolist() == [name, max(0, time - 1), name, time, name, time + 1]
        name, time = (env.reset()[0][0], 0) if terminated or truncated else (name, time + 1)


def test_neighbouring_seeds_and_resumed_runs_share_no_environment_seed():
    vectors = [
        envs.VectorEnv(envs.find_task("CartPole-v1"), 4, seed, start, 1, 1)
        for seed, start in ((1, 0), (2, 0), (1, 100))
    ]
    assert len({seed for vector in vectors for seed in vector.seeds}) == 12


def test_corridor_scales_rewards_and_seeds_each_episode():
    with envs.make_env("Corridor+") as env:
        episodes = [play(env, 1, seed) for seed in (0, None, None, None, 0)]
    scores = [steps[-1][4]["game"]["r"] for steps in episodes]
    assert scores == approx([100 * sum(step[1] for step in steps) for steps in episodes])
    assert all(steps[-1][2] for steps in episodes)
    assert len(set(scores[:4])) == 4 and scores[4] == scores[0]


def test_doom_s_time_limit_truncates_with_a_real_frame():
    with envs.make_env("MyWayHome", frame_history=1) as env:
        *_, before, (last, _, terminated, truncated, info) = play(env, 2, seed=0)
    assert (terminated, truncated, info["game"]) == (False, True, {"r": approx(-0.21), "l": 525})
    assert last.any() and not np.array_equal(last, before[0])


def evaluate(policy, env_id, games, history=1, size=8, **options):
    """The games of `policy(observation, first)`, one at a time."""

    def player(observations, first):
        return {"probabilities": np.eye(8)[[policy(observations[0], first[0])]]}

    task = envs.find_task(env_id) if isinstance(env_id, str) else env_id
    return envs.evaluate(player, task, games, 1, history, frame_size=size, **options)


def turn_then_strafe(task, games):
    """The scores of a script that turns left for 8 steps while it moves right, and then only moves right."""
    time = 0

    def policy(observation, first):
        nonlocal time
        time = 0 if first else time + 1
        return 4 if time < 8 else 1

    return evaluate(policy, task, games)["eval_returns"]


def test_corridor_has_room_above_a_script_at_its_skill_and_none_at_skill_5():
    scores = turn_then_strafe("Corridor+", 100)
    assert 550 < np.mean(scores) < 800 and max(scores) == approx(2280, abs=10)
    assert np.mean(turn_then_strafe(envs.find_task("Corridor+", {"skill": 5}), 30)) < 250


@pytest.mark.parametrize("skill", [0, 6, 4.5, "4", True])
def test_a_skill_that_doom_would_change_is_refused(skill):
    with pytest.raises(envs.Error, match="skill must be a whole number from 1 to 5"):
        envs.make_env("Corridor+", env_kwargs={"skill": skill})


@pytest.mark.parametrize(("env_id", "start"), [("Corridor+", 1), ("MyWayHome", 10)])
def test_doom_is_set_up_as_the_authors_had_it(env_id, start):
    with envs.make_env(env_id) as env:
        env.reset(seed=0)
        doom = env.unwrapped
        assert (doom.game.get_doom_skill(), doom.game.get_episode_time()) == (4, start)
        assert sorted(map(tuple, doom.actions)) == list(np.ndindex(2, 2, 2))
        move = Button.MOVE_FORWARD if env_id == "MyWayHome" else Button.MOVE_RIGHT
        assert set(doom.buttons) == {move, Button.TURN_LEFT, Button.TURN_RIGHT}


def test_doom_s_frames_have_no_weapon_decals_or_particles():
    def frames(*shown):
        """Of a bare game, in which the monsters shoot at a player who turns."""
        game = vizdoom.DoomGame()
        game.load_config(f"{vizdoom.scenarios_path}/deadly_corridor.cfg")
        game.set_config("screen_resolution = RES_160X120\nscreen_format = RGB24\ndoom_skill = 4\nwindow_visible = 0")
        game.set_config("\n".join(f"render_{x} = {x in shown}" for x in ("weapon", "decals", "particles")))
        game.set_available_buttons([Button.TURN_LEFT])
        game.init()
        game.set_seed(seed)
        game.new_episode()
        seen = []
        while not game.is_episode_finished():
            seen.append(game.get_state().screen_buffer)
            game.make_action([1], 4)
        game.close()
        return seen

    with envs.make_doom("deadly_corridor", None) as env:
        env.reset(seed=0)
        seed = env.unwrapped.game.get_seed()
        ours = [step[0] for step in play(env, 2, seed=0)[:-1]]
    assert np.array_equal(ours, frames()[1:])
    assert not any(np.array_equal(ours, frames(x)[1:]) for x in ("weapon", "decals"))


@pytest.mark.parametrize(
    ("env_id", "name", "sticky", "skips"),
    [
        ("breakout", "Breakout", 0, {4}),
        ("BreakoutNoFrameskip-v4", "Breakout", 0, {4}),
        ("BreakoutNoFrameskip-v0", "BreakoutNoFrameskip-v0", 0.25, {4}),
        ("ALE/Breakout-v5", "ALE/Breakout-v5", 0.25, {4}),
        ("ale/pong", "ALE/Pong-v5", 0.25, {4}),
        ("ale_py:Breakout-v4", "Breakout-v4", 0, {2, 3, 4}),
        ("Breakout-v0", "Breakout-v0", 0.25, {2, 3, 4}),
    ],
)
def test_an_atari_id_means_what_ale_registered(env_id, name, sticky, skips):
    assert envs.task_name(env_id) == name
    with envs.make_env(env_id) as env:
        frames = [env.reset(seed=0)[1]["episode_frame_number"]]
        frames += [env.step(0)[4]["episode_frame_number"] for _ in range(15)]
        assert set(np.diff(frames)) == skips
        assert env.unwrapped.ale.getFloat("repeat_action_probability") == sticky


@pytest.mark.parametrize("given", [{"sticky_actions": 0.0}, {"env_kwargs": {"repeat_action_probability": 0}}])
def test_a_given_chance_of_sticking_wins_over_the_id_s(given):
    task = envs.find_task("ALE/Pong-v5", **given)
    with envs.make_env(task) as env:
        assert env.unwrapped.ale.getFloat("repeat_action_probability") == task.sticky_actions == 0


def test_an_id_that_ale_does_not_have_is_refused():
    with pytest.raises(envs.Error, match=r"unknown environment.*ALE/Pong-v5"):
        envs.find_task("Pong-v5")


def test_a_gymnasium_id_is_not_taken_for_the_atari_game_of_that_name():
    assert [envs.find_task(name).family for name in ("Blackjack-v1", "Blackjack")] == ["vector", "atari"]


class Recorded(gym.Wrapper):
    """Keeps the actions that reach the game."""

    def __init__(self, env):
        super().__init__(env)
        self.actions = []

    def step(self, action):
        self.actions.append(action)
        return self.env.step(action)


@pytest.mark.parametrize(("game", "opening"), [("pong", [1, 2]), ("freeway", [0])])  # Freeway has no FIRE
def test_an_atari_game_starts_with_1_to_30_idle_frames_then_fire_then_action_2(game, opening):
    with envs.AtariLives(Recorded(envs.make_atari(game, None))) as env:
        starts = {env.reset(seed=None if k else 0)[1]["episode_frame_number"] for k in range(200)}
        assert {start - 4 * len(opening) for start in starts} == set(range(1, 31))
        assert env.env.actions == 200 * opening


def test_a_later_life_starts_with_one_idle_frame_then_fire_then_action_2():
    with envs.AtariLives(Recorded(envs.make_atari("breakout", None))) as env:
        lost_at = play(env, 0, seed=0)[-1][4]["episode_frame_number"]
        assert env.reset()[1]["episode_frame_number"] == lost_at + 9 and env.env.actions[-3:] == [0, 1, 2]


def test_a_lost_life_ends_the_episode_but_not_the_score():
    with envs.make_env("SpaceInvaders") as env:
        lives = [play(env, 1, seed) for seed in (0, None, None)]
    assert [(steps[-1][2], "game" in steps[-1][4]) for steps in lives] == [(True, False)] * 2 + [(True, True)]
    rewards = [step[1] for steps in lives for step in steps]
    assert set(rewards) == {0, 1} and lives[-1][-1][4]["game"]["r"] >= 5 * sum(rewards)


def test_evaluation_plays_whole_games_and_tells_the_policy_of_each_life():
    firsts = []
    result = evaluate(lambda obs, first: firsts.append(first) or 0, "Breakout", 1, 4, 84)
    assert sum(firsts) == 5 and result["eval_lengths"] == [len(firsts) + 10]  # FIRE and action 2 start each life


def test_evaluation_cuts_an_endless_game():
    result = evaluate(lambda obs, first: 0, "CliffWalking-v1", 1, max_steps=50)
    assert result == {"eval_returns": [-50], "eval_lengths": [50], "eval_cut": [True]}


def test_cropping_keeps_the_field_and_drops_the_score():
    with envs.make_env("Pong", 1, 160, "rgb_array", crop=True) as env:
        observation = play(env, 0, seed=0)[100][0]
        env.reset(seed=0)
        for _ in range(101):
            env.step(0)
        assert np.array_equal(observation[..., 0], cv2.cvtColor(env.render(), cv2.COLOR_RGB2GRAY)[34:194])
        assert (observation == observation[0, 0]).mean() > 0.99  # neither a wall nor a digit: only paddles and ball


def test_cropping_leaves_other_tasks_alone():
    with envs.make_env("MyWayHome") as whole, envs.make_env("MyWayHome", crop=True) as cropped:
        assert np.array_equal(whole.reset(seed=0)[0], cropped.reset(seed=0)[0])


@pytest.mark.parametrize("env_id", ["Breakout", "MyWayHome", "toy_envs:Rgb-v0"])
def test_occlusion_is_an_option_of_any_pixel_task(env_id):
    with envs.make_env(env_id, 1, 12, occlusion=0.5) as env:
        frame = env.reset(seed=0)[0]
    assert not frame[4:8, 4:8].any() and frame[:2].any() and frame[:, :2].any() and frame[10:].any()


def test_sticky_actions_and_ale_s_own_arguments():
    with envs.make_env("ALE/Pong-v5", sticky_actions=0.25, env_kwargs={"full_action_space": True}) as env:
        assert (env.unwrapped.ale.getFloat("repeat_action_probability"), env.action_space.n) == (0.25, 18)


def test_gymnasium_s_episode_statistics_work_around_our_ids():
    with gym.wrappers.RecordEpisodeStatistics(gym.make("ARM/CorridorPlus-v0")) as env:
        info = play(env, 1, seed=0)[-1][4]
    assert info["episode"]["r"] == approx(info["game"]["r"] / 100)
    vector = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("ARM/CorridorPlus-v0", 1, "sync"))
    vector.reset(seed=0)
    assert [vector.step([1]) for _ in range(info["game"]["l"])][-1][4]["episode"]["l"] == info["game"]["l"]
    vector.close()


def test_blockworld_can_draw_small_frames_of_the_same_view():
    task = envs.find_task("BlockworldL2")
    with envs.make_env(task, 1, 20) as large, envs.make_env(task.given(low_res=True), 1, 20) as small:
        assert np.abs(large.reset(seed=0)[0].astype(int) - small.reset(seed=0)[0]).mean() < 4
        assert small.unwrapped.frame.shape == (120, 160, 3)


@pytest.mark.parametrize(("env_id", "blank"), [("Pong", 87), ("MyWayHome", 0)])
def test_flicker_blanks_whole_frames_and_changes_nothing_else(env_id, blank):
    def frames(flicker):
        with envs.make_env(env_id, 1, 24, flicker=flicker) as env:
            env.reset(seed=0)
            return np.array([env.step(2)[0] for _ in range(200)])

    plain, flickering = frames(0), frames(0.25)
    shown = (flickering != blank).any((1, 2, 3))
    assert shown.mean() == approx(0.75, abs=0.08) and np.array_equal(flickering[shown], plain[shown])
    assert np.array_equal(flickering, frames(0.25))


@pytest.mark.parametrize("env_id", envs.PONGS)
def test_a_blank_frame_of_pong_is_its_empty_field(env_id):
    with envs.make_env(env_id, 1, 24) as plain, envs.make_env(env_id, 1, 24, flicker=1) as blank:
        assert (blank.reset(seed=0)[0] == np.median(plain.reset(seed=0)[0])).all()


@pytest.mark.parametrize(("right", "score"), [(2 - 2**0.5, -11.66), (0.8, -15), (1, -100), (0, -100)])
def test_the_aliased_corridor_has_its_known_values(right, score):
    generator = np.random.default_rng(0)
    games = evaluate(lambda *_: int(generator.random() < right), "AliasedCorridor", 800 if right % 1 else 1)
    assert np.mean(games["eval_returns"]) == approx(score, abs=0.8)  # the value is −2 (2 − p) / (p (1 − p))
