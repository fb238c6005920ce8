import mujoco
import numpy as np
import pytest

from reform_pl.envs.d4rl.env import TASKS, make_d4rl
from reform_pl.envs.d4rl.maze import MAZES
from reform_pl.envs.ogbench.env import make_ogbench

MAZE_TASKS = {
    "antmaze-umaze-v2": ((0, 8), 700),
    "antmaze-medium-play-v2": ((20, 20), 1000),
    "antmaze-large-diverse-v2": ((32, 24), 1000),
}


def walls(env):
    model = env.unwrapped.model
    boxes = model.geom_type == mujoco.mjtGeom.mjGEOM_BOX
    return sorted(np.hstack([model.geom_pos[boxes], model.geom_size[boxes]]).tolist())


@pytest.mark.parametrize("name", MAZE_TASKS)
def test_start_and_goal(name):
    env = make_d4rl(name)
    starts, goals = map(np.array, zip(*((env.reset(seed=i)[0], env.unwrapped.goal) for i in range(500)), strict=True))
    assert 0.095 < np.abs(starts[:, :2]).max() <= 0.1
    assert starts[:, 15:].std() == pytest.approx(0.1, rel=0.05)
    offsets = goals - MAZE_TASKS[name][0]
    assert 0 <= offsets.min() < offsets.max() <= 1.5
    assert (offsets.mean(), offsets.var()) == pytest.approx((0.75, 1.25 / 12), rel=0.1)


@pytest.mark.parametrize("maze", ["medium", "large"])
def test_the_mazes_and_the_ant_are_ogbenchs(maze):
    ours, theirs = make_d4rl(f"antmaze-{maze}-play-v2"), make_ogbench(f"antmaze-{maze}-v0")
    assert walls(ours) == walls(theirs)
    start, _ = ours.reset(seed=0)
    theirs.reset(seed=0)
    theirs.unwrapped.set_state(start[:15], start[15:])
    for action in np.random.default_rng(0).uniform(-1, 1, (20, 8)):
        np.testing.assert_allclose(ours.step(action)[0], theirs.step(action)[0], atol=1e-6)


def test_the_u_maze():
    free = {(1, 1), (1, 2), (1, 3), (2, 3), (3, 3), (3, 2), (3, 1)}
    blocked = [[4 * c - 4, 4 * r - 4, 1, 2, 2, 1] for r in range(5) for c in range(5) if (r, c) not in free]
    assert walls(make_d4rl("antmaze-umaze-v2")) == sorted(blocked)
    assert len(MAZES) == 3


@pytest.mark.parametrize(("distance", "reached"), [(0.4, True), (0.6, False)])
def test_success_within_half_a_unit(distance, reached):
    env = make_d4rl("antmaze-umaze-v2")
    env.reset(seed=0)
    env.unwrapped.goal = np.array([0.0, 8.0])
    env.unwrapped.set_xy([distance, 8])
    assert env.step(np.zeros(8))[1:] == (reached, reached, False, {"success": reached})


@pytest.mark.parametrize("name", MAZE_TASKS)
def test_a_fallen_ant_plays_to_the_horizon(name):
    env = make_d4rl(name)
    start, _ = env.reset(seed=0)
    start[3:7] = 0, 1, 0, 0
    env.unwrapped.set_state(start[:15], start[15:])
    flags = [env.step(np.zeros(8))[2:4] for _ in range(MAZE_TASKS[name][1])]
    assert flags == [(False, False)] * (len(flags) - 1) + [(False, True)]


@pytest.mark.parametrize(("world", "episodes", "published", "spread"), [("door", 10, 3022, 13), ("pen", 30, 3058, 346)])
def test_the_dapg_experts_score_as_they_should(real_data, world, episodes, published, spread):
    # Their mean actions. With exploration noise the door expert now and then fails, which a spread of 13 rules out.
    expert = dict(np.load(real_data / "experts" / f"{world}_expert_policy.npz"))
    env, returns = make_d4rl(f"{world}-expert-v1"), np.zeros(episodes)
    for episode in range(episodes):
        (observation, _), done = env.reset(seed=episode), False
        while not done:
            x = (observation - expert["in_shift"]) / (expert["in_scale"] + 1e-8)
            x = np.tanh(expert["w1"] @ np.tanh(expert["w0"] @ x + expert["b0"]) + expert["b1"])
            mean = (expert["w2"] @ x + expert["b2"]) * expert["out_scale"] + expert["out_shift"]
            observation, reward, terminated, truncated, _ = env.step(mean)
            returns[episode] += reward
            done = terminated or truncated
    # Both figures are means of this many episodes: two standard errors of their difference.
    assert returns.mean() == pytest.approx(published, abs=2 * 2**0.5 * spread)


def test_reaching_for_the_door_is_rewarded():
    env = make_d4rl("door-human-v1")
    env.reset(seed=0)
    observation, reward, *_ = env.step(np.zeros(28))
    expected = -0.1 * np.linalg.norm(observation[35:38]) - 0.1 * (observation[28] - 1.57) ** 2
    assert reward == pytest.approx(expected, abs=0.01)


def test_a_dropped_pen_ends_the_episode():
    env = make_d4rl("pen-human-v1")
    env.reset(seed=0)
    assert env.spec.max_episode_steps == 100
    assert not env.step(np.zeros(24))[2]
    env.unwrapped.data.qpos[-6:-3] = 1
    assert env.step(np.zeros(24))[2]


def test_scores():
    assert TASKS["antmaze-umaze-v2"].score(0.25) == 25
    assert [TASKS["pen-cloned-v1"].score(value) for value in (96.262799, 3076.83310178)] == pytest.approx([0, 100])
    assert [TASKS["door-human-v1"].score(value) for value in (-56.512833, 2880.56930873)] == pytest.approx([0, 100])
