import json

import numpy as np
import onnxruntime
import pytest
import torch
from support import QUICK, refusal, result_of, succeeds

from reform_pl import UserError, load_policy, load_transitions
from reform_pl.agents import BC
from reform_pl.envs.pusht.env import make_pusht, mirrored, outcomes
from reform_pl.models.features import Features

TINY = ["experiment=pusht", *(key for key in QUICK if key != "model=small")]


@pytest.fixture(scope="module")
def shoves():
    """Two episodes in which the disc chases the block."""
    env, episodes = make_pusht(), []
    for seed in range(2):
        states, rewards = [env.reset(seed=seed)[0]], []
        for _ in range(40):
            state, reward, *_ = env.step(states[-1][2:4])
            states.append(state)
            rewards.append(reward)
        episodes.append({"state": np.array(states), "action": np.array(states)[:-1, 2:4], "reward": rewards})
    return episodes


def test_rewards_from_states_are_the_simulators(shoves):
    data = load_transitions(shoves, skip_checks=["copied_states"])
    assert data.rewards.max() > 0.05
    np.testing.assert_allclose(outcomes(data.next_observations)[0], data.rewards, atol=1e-5)
    assert [values.item() for values in outcomes(np.array([[0, 0, 256, 256, np.pi / 4]]))] == [1, True]


def test_the_demonstrations_come_close_and_never_succeed(real_data):
    data = load_transitions(real_data / "public" / "pusht.zarr")
    rewards, successes = outcomes(data.next_observations)
    best = np.maximum.reduceat(rewards, np.append(0, np.flatnonzero(data.episode_ends)[:-1] + 1))
    assert 0.95 * best.mean() == pytest.approx(0.85, abs=0.01)
    assert not successes.any()


def test_the_policy_takes_the_simulators_state_and_gives_the_part_of_a_chunk_to_play(shoves, tmp_path):
    for number, episode in enumerate(shoves):
        np.savez(tmp_path / f"{number}.npz", state=episode["state"], action=episode["action"])
    run = tmp_path / "run"
    arguments = ["train", *TINY, f"data.path={tmp_path}", f"run_dir={run}", "eval.episodes=2", "env.horizon=1"]
    succeeds(*arguments, "algo=ifql")
    assert result_of(run)["eval"]["score"] == pytest.approx(result_of(run)["eval"]["return_mean"])
    succeeds("evaluate", f"run={run}", "episodes=0", "audit=true", "fqe=true", "fqe_steps=2")
    succeeds("export", f"run={run}")

    policy, session = load_policy(run), onnxruntime.InferenceSession(run / "policy.onnx")
    states, noise = shoves[0]["state"].astype(np.float32), policy.draw_noise(41, seed=0)
    actions = policy.act(states, noise=noise)
    assert actions.shape == (41, 8, 2)
    assert json.loads(session.get_modelmeta().custom_metadata_map["reform_pl"])["chunk"] == 8
    np.testing.assert_allclose(session.run(None, {"observation": states, "noise": noise})[0], actions, atol=0.05)
    np.testing.assert_allclose(policy.act(states + np.array([0, 0, 0, 0, 2 * np.pi]), noise=noise), actions, atol=0.05)
    assert "name 7" in refusal(*arguments, "model.angles=[7]", f"run_dir={tmp_path}/other")


def test_features():
    found = Features(angles=(1,), differences=((2, 0),))(torch.tensor([[3, np.pi / 6, 7]]))
    torch.testing.assert_close(found, torch.tensor([[3, 0.75**0.5, 7, 0.5, 4]]))


def test_points_as_an_object_sees_them():
    features = Features(frame=(0, 1, 2), points=((3, 4),))
    observations = torch.tensor([[10, 20, np.pi / 2, 10, 23]])  # The point is 3 ahead of an object that faces up.
    torch.testing.assert_close(features(observations)[:, 5:], torch.tensor([[3.0, 0]]))
    ahead_and_left, on_the_table = torch.tensor([[3.0, 0, 0, 1]]), torch.tensor([[10.0, 23, 9, 20]])
    torch.testing.assert_close(features.out_of_frame(ahead_and_left, observations), on_the_table)
    torch.testing.assert_close(features.into_frame(on_the_table, observations), ahead_and_left)


def test_actions_in_a_frame_come_back_as_they_were_logged(shoves):
    data = load_transitions([episode | {"action": episode["action"] + [30, -40]} for episode in shoves])
    preprocessor = BC.from_data(data, hidden_dims=(8,), frame=(2, 3, 4)).preprocessor
    observations, actions = torch.tensor(data.observations), torch.tensor(data.actions)
    encoded = preprocessor.encode_actions(actions, observations)
    torch.testing.assert_close(encoded.norm(dim=1), torch.ones(len(data)), atol=1e-4, rtol=0)
    torch.testing.assert_close(preprocessor.decode_actions(encoded, observations), actions)


@pytest.mark.parametrize(
    ("action_dim", "options", "cause"),
    [(3, {"frame": (2, 3, 4)}, "not 3 numbers"), (2, {"frame": (2, 3)}, "angle"), (2, {"points": [(0, 1)]}, "frame")],
)
def test_a_frame_that_cannot_be_meant(action_dim, options, cause):
    with pytest.raises(UserError, match=cause):
        BC((5,), action_dim, **options)


def test_a_mirror_image_is_what_the_simulator_does_from_the_mirrored_start(shoves):
    states, actions = mirrored(shoves[0]["state"]), mirrored(shoves[0]["action"])
    env = make_pusht()
    env.reset(seed=0)
    world = env.unwrapped
    world.agent.position, world.block.angle = tuple(states[0, :2]), states[0, 4]
    world.block.position = tuple(states[0, 2:4])
    played = np.array([env.step(action)[0] for action in actions[:8]])  # It then meets a wall.
    assert np.abs(states[8, 2:4] - states[0, 2:4]).max() > 20
    np.testing.assert_allclose(played, states[1:9], atol=0.5)
    np.testing.assert_allclose(outcomes(states[1:])[0], shoves[0]["reward"], atol=1e-5)


def test_only_push_t_has_a_mirror(tmp_path):
    assert "env=pusht" in refusal("train", "+env.mirror=true", f"run_dir={tmp_path}")


def test_without_data(tmp_path):
    assert "data.path=" in refusal("train", *TINY, f"run_dir={tmp_path}")
