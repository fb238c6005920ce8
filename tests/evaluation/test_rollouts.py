import multiprocessing
from contextlib import closing

import gymnasium
import numpy as np
import pytest
import torch

from reform_pl import Policy
from reform_pl.agents import ReFORM
from reform_pl.envs.simulator import SeededEpisodes, Simulator
from reform_pl.evaluation.rollouts import EpisodeScores, Rollouts


@pytest.fixture
def simulator():
    # Local classes, which are pickled by value and so reach a worker process.
    class Countdown(gymnasium.Env):
        """Lasts a random number of steps, pays the action, and succeeds if that number is even."""

        observation_space = action_space = gymnasium.spaces.Box(-10, 10, (1,))
        steps = 0

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.length = self.left = int(self.np_random.integers(1, 9))
            return np.float32([self.left]), {}

        def step(self, action):
            self.left -= 1
            self.steps += 1
            info = {"success": self.left == 0 and self.length % 2 == 0}
            return np.float32([self.left]), float(action[0]), self.left == 0, False, info

    class Recipe:
        goals = 0
        can_share_a_process = True

        def make(self):
            return SeededEpisodes(Countdown())

        make_in_worker = make

        def benchmark_scores(self, mean_return, mean_best_reward):
            return {}

    return Recipe()


def test_a_chunk_is_played_open_loop_and_never_carried_into_the_next_episode(simulator):
    agent = ReFORM((1,), 1, hidden_dims=(8,), chunk=3)
    agent.act = lambda observations, noise: observations / 10 + torch.tensor([0, 0.01, 0.02])
    with closing(Rollouts(simulator, 6, envs=1)) as rollouts:
        for episode in rollouts.play(Policy(agent), seed=0):
            length = len(episode.rewards)
            assert episode.rewards == pytest.approx([(length - t // 3 * 3) / 10 + t % 3 / 100 for t in range(length)])


@pytest.mark.parametrize("cores", [1, 2])
def test_episodes_do_not_depend_on_the_number_of_environments(simulator, cores):
    policy = Policy(ReFORM((1,), 1, hidden_dims=(8,), chunk=2))
    with closing(Rollouts(simulator, 7, envs=1)) as alone, closing(Rollouts(simulator, 7, 3, cores)) as parallel:
        episodes = alone.play(policy, seed=0)
        scores = parallel.score(policy, seed=0)
        assert sum(parallel.pool.envs.get_attr("steps")) == sum(len(episode.rewards) for episode in episodes)
        assert parallel.score(policy, seed=0) == scores
        assert parallel.score(policy, seed=1) != scores

    lengths = [int(np.random.default_rng(episode.seed).integers(1, 9)) for episode in episodes]
    assert [len(episode.rewards) for episode in episodes] == lengths
    assert scores["returns"] == pytest.approx([sum(episode.rewards) for episode in episodes], abs=1e-5)
    assert scores["success"] == pytest.approx(np.mean([length % 2 == 0 for length in lengths]))


def test_on_one_core_ogbench_needs_no_workers_and_plays_the_same_episodes():
    simulator = Simulator("ogbench", "cube-single-singletask-task1-v0", horizon=3)
    policy, workers = Policy(ReFORM((28,), 5, hidden_dims=(8,))), multiprocessing.active_children()
    with closing(Rollouts(simulator, 2, envs=1)) as alone, closing(Rollouts(simulator, 2, cores=1)) as together:
        for expected, episode in zip(alone.play(policy, seed=0), together.play(policy, seed=0), strict=True):
            np.testing.assert_array_equal(episode.start, expected.start)
        assert (together.size, multiprocessing.active_children()) == (2, workers)
    assert not Rollouts(Simulator("gymnasium", "Pendulum-v1"), 2, cores=1).pool.in_process


def test_success_is_unknown_where_the_environment_has_none():
    scores = EpisodeScores()
    scores.update(1.0, None)
    scores.update(4.0, None)
    assert scores.compute() == {"episodes": 2, "success": None, "return_mean": 2.5, "returns": [1.0, 4.0]}
