import numpy as np
import pytest

from reform_pl import UserError
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.envs.simulator import Simulator


@pytest.mark.parametrize("world", ["antmaze-large", "cube-single", "scene"])
def test_an_episode_follows_from_its_seed_and_leaves_numpy_alone(world):
    def trajectory(seed):
        first, _ = env.reset(seed=seed)
        return np.stack([first, *(env.step(np.full(env.action_space.shape, 0.3))[0] for _ in range(5))])

    with Simulator("ogbench", f"{world}-singletask-task1-v0").make() as env:
        np.random.seed(7)
        first, other, again = trajectory(1), trajectory(2), trajectory(1)
    assert np.random.rand() == np.random.RandomState(7).rand()
    np.testing.assert_array_equal(again, first)
    assert not np.array_equal(other, first)


@pytest.mark.parametrize(
    ("name", "task", "dataset", "env_id"),
    [
        ("scene-play-v0", None, "scene-play-v0", "scene-singletask-task1-v0"),
        ("scene-play-singletask-v0", 4, "scene-play-v0", "scene-singletask-task4-v0"),
        ("cube-single-play-singletask-v0", None, "cube-single-play-v0", "cube-single-singletask-task2-v0"),
        ("puzzle-3x3-noisy-singletask-task5-v0", None, "puzzle-3x3-noisy-v0", "puzzle-3x3-singletask-task5-v0"),
    ],
)
def test_ogbench_names(name, task, dataset, env_id):
    parsed = OGBenchTask.parse(name, task)
    assert (parsed.dataset, parsed.env_id) == (dataset, env_id)


@pytest.mark.parametrize(
    ("name", "task", "cause"),
    [("Pendulum-v1", None, "not an OGBench"), ("scene-play-singletask-task2-v0", 3, "contradicts")],
)
def test_bad_ogbench_names(name, task, cause):
    with pytest.raises(UserError, match=cause):
        OGBenchTask.parse(name, task)
