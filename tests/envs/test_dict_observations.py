"""An environment's dict is matched with the log by name, whatever the order of either."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import QUICK, checkpoint_of, refusal, succeeds

from reform_pl.runs.stored import StoredRun

SEEN = {"hand": [1, 2], "goal": [3, 4], "achieved_goal": [5]}


class Still(gymnasium.Env):
    observation_space = spaces.Dict({key: spaces.Box(0, 9, (len(values),)) for key, values in SEEN.items()})
    action_space = spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        return self.step(None)[0], {}

    def step(self, action):
        return {key: np.float32(values) for key, values in SEEN.items()}, 0.0, False, False, {}


gymnasium.register("Still-v0", Still, max_episode_steps=2, disable_env_checker=True)


@pytest.fixture
def train(tmp_path):
    def train(widths):
        rng = np.random.default_rng(0)
        np.savez(
            tmp_path / "log.npz", **{key: rng.random((9, width)) for key, width in (widths | {"action": 2}).items()}
        )
        return [
            "train",
            *QUICK,
            "algo=bc",
            "env=custom",
            "env.id=Still-v0",
            f"data.path={tmp_path}/log.npz",
            f"run_dir={tmp_path}/run",
        ]

    return train


def first_observation(run, keys=None):
    return StoredRun(run).simulator(keys).make().reset()[0].tolist()


@pytest.mark.parametrize(
    ("widths", "more", "seen"),
    [
        ({"obs/hand": 2, "obs/goal": 2, "obs/achieved_goal": 1}, [], [1, 2, 3, 4, 5]),
        ({"obs_hand": 2, "obs_goal": 2}, ["env.frame_stack=2"], [1, 2, 3, 4] * 2),
        (dict.fromkeys(["obs_hand_x", "obs_goal_x", "obs_hand_y", "obs_goal_y"], 1), [], [1, 3, 2, 4]),
        ({"obs": 5}, ["env.observation_keys=[goal,achieved_goal,hand]"], [3, 4, 5, 1, 2]),
    ],
)
def test_the_policy_sees_what_its_log_had_in_each_place(train, widths, more, seen, tmp_path):
    succeeds(*train(widths), *more, "eval.episodes=1")
    assert first_observation(tmp_path / "run") == seen


def test_a_log_with_no_names_is_refused(train):
    assert "env.observation_keys=[achieved_goal,goal,hand]" in refusal(*train({"obs": 5}))
    assert "has foot" in refusal(*train({"obs": 5}), "env.observation_keys=[foot]")
    assert "5 entries, and the environment's 2" in refusal(*train({"obs": 5}), "env.observation_keys=[hand]")


def test_a_stored_run_that_sorted_the_keys_is_evaluated_by_name(train, tmp_path):
    succeeds(*train({"obs_hand": 2, "obs_goal": 2, "obs_achieved_goal": 1}))
    checkpoint = checkpoint_of(tmp_path / "run")
    checkpoint["run"]["simulator"]["sees"] = None
    torch.save(checkpoint, tmp_path / "old.ckpt")
    assert first_observation(tmp_path / "old.ckpt") == [1, 2, 3, 4, 5]
