import numpy as np
import pytest
from support import QUICK, refusal, result_of, succeeds

from reform_pl import load_policy
from reform_pl.envs.metaworld.env import MetaWorld

pytest.importorskip("metaworld")


def test_the_expert_succeeds_from_a_layout_that_follows_from_the_seed():
    with MetaWorld("hammer", cameras=[]) as env:
        plays = []
        for seed in (0, 1, 0):
            seen, rewards, done = [env.reset(seed=seed)[0]], [], False
            while not done and len(rewards) < 200:
                observation, reward, done, *_ = env.step(env.expert_action())
                seen, rewards = [*seen, observation], [*rewards, reward]
            assert done and rewards == [-1] * (len(rewards) - 1) + [0]
            plays.append(np.array([one.pop("state") for one in seen]))
    assert plays[0].shape[1] == 4 and not any(seen)
    np.testing.assert_array_equal(plays[0], plays[2])
    assert abs(plays[0][30] - plays[1][30]).max() > 0.005


def test_the_first_frame_has_the_episodes_own_goal():
    with MetaWorld("reach", cameras=[], positions=True) as env:
        for seed in (0, 1):
            goal = env.reset(seed=seed)[0]["state"][-3:]
            np.testing.assert_allclose(env.world.data.site("goal").xpos, goal, atol=1e-6)


def test_a_run_collects_and_is_evaluated_with_both_cameras(renderer, tmp_path):
    arguments = ["train", *QUICK, "algo=bc", "env=metaworld", "env.id=reach", "data.source=collect", "data.episodes=1"]
    arguments += ["data.cameras=[corner,wrist]", "data.image_size=16", "model.vision=keypoints", "model.vision_steps=1"]
    succeeds(*arguments, "eval.episodes=1", "env.horizon=3", f"run_dir={tmp_path}")
    result, parts = result_of(tmp_path), load_policy(tmp_path).agent.preprocessor.parts
    assert (result["env"], result["data"]["source"], result["eval"]["returns"]) == (
        "metaworld-reach",
        "collected",
        [-3],
    )
    assert (parts.vectors, parts.cameras) == ({"obs/state": 4}, {"obs/corner": 3, "obs/wrist": 3})


def test_mistakes_are_named(tmp_path):
    assert "Did you mean hammer?" in refusal("train", "env=metaworld", "env.id=hamer")
    arguments = ["env=metaworld", "env.id=hammer", "data.cameras=[top]", f"run_dir={tmp_path}"]
    assert "field of view" in refusal("train", *arguments[:2], "+env.options.degrees=0", f"run_dir={tmp_path}")
    assert "corner and wrist" in refusal("train", *arguments)
