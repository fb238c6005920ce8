"""`policy.act` with a dict takes values by the log's names."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from recordings import JOINTS, arm, write_arm
from support import QUICK, plain_trainer, refusal, succeeds

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy, load_transitions
from reform_pl.agents import BC

STATE = {"state_shoulder": 0.8, "state_elbow": -0.6, "state_gripper": 0.1}


def policy_for(log):
    return Policy(BC.from_data(load_transitions(log), hidden_dims=(8,), compile=False))


def columns(*names):
    rng = np.random.default_rng(0)
    return {name: rng.normal(size=9) for name in (*names, "action_0", "action_1", "voltage")}


def assert_acts_as(policy, named, vector):
    np.testing.assert_array_equal(policy.act(named, seed=0), policy.act(vector, seed=0), strict=True)


def test_any_order_gives_the_action_of_the_logs_vector_also_after_saving(tmp_path):
    policy, trainer = policy_for(log := columns(*STATE)), plain_trainer(1)
    trainer.fit(policy.agent, TransitionsDataModule(load_transitions(log)))
    trainer.save_checkpoint(tmp_path / "agent.ckpt")
    for items in itertools.permutations(STATE.items()):
        assert_acts_as(load_policy(tmp_path / "agent.ckpt"), dict(items), list(STATE.values()))
    assert_acts_as(policy, log, np.column_stack([log[name] for name in STATE]))
    assert_acts_as(policy, {"gripper": 0.1, "Elbow": -0.6, "shoulder": torch.tensor(0.8)}, list(STATE.values()))


def test_numbered_columns_go_by_their_numbers():
    names = [f"obs_{number}" for number in range(12)]
    assert_acts_as(policy_for(columns(*names)), dict(zip(names, range(12), strict=True)), range(12))


@pytest.mark.parametrize(
    "named",
    [
        {"observation.state": [1, 2, 3]},
        {"observation": [1, 2, 3]},
        {"elbow": 3, "pan": 1, "lift": 2},
        {"observation.state": {"elbow": 3, "pan": 1, "lift": 2}},
        {"observation": {"state": [1, 2, 3]}, "timestamp": 0.1},
    ],
)
def test_a_recordings_joints_may_be_given_together_or_each_by_name(named, tmp_path):
    assert_acts_as(policy_for(write_arm(tmp_path)), named, [1, 2, 3])


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        ({"a": 1, "b": 2, "c": 3}, "has a, which the log does not.* needs state_shoulder, state_elbow, state_gripper"),
        (STATE | {"state_elbo": 0}, "Did you mean state_elbow"),
        ({"state_shoulder": 1, "state_gripper": 0}, "has no state_elbow"),
        ({}, "has no state_shoulder"),
        (STATE | {"elbow": 0}, "state_elbow twice"),
        (STATE | {"state_elbow": [1, 2]}, r"state_elbow has shape \(2,\)"),
        (STATE | {"state_elbow": np.nan}, "state_elbow is NaN"),
        (STATE | {"state_elbow": "bent"}, "state_elbow must be 1 numbers"),
    ],
)
def test_wrong_names_and_values_are_refused(named, cause):
    with pytest.raises(UserError, match=cause):
        policy_for(columns(*STATE)).act(named)


def test_a_log_that_names_no_entries_takes_no_dict_of_several():
    policy = policy_for(columns() | {"obs": np.eye(9, 3)})
    assert_acts_as(policy, {"anything": [1, 2, 3]}, [1, 2, 3])
    with pytest.raises(UserError, match="order of goal, arm cannot be known"):
        policy.act({"goal": [2, 3], "arm": 1})


def test_stacked_frames_keep_their_names():
    data = replace(load_transitions(columns() | {"obs_hand": np.eye(9, 2), "obs_door": np.arange(9.0)}), frame_stack=3)
    policy = Policy(BC.from_data(data, hidden_dims=(8,)))
    named = {"door": [7, 8, 9], "hand": [[1, 2], [3, 4], [5, 6]]}
    assert_acts_as(policy, named, [1, 2, 7, 3, 4, 8, 5, 6, 9])
    assert policy.act({name: [values] * 4 for name, values in named.items()}).shape[0] == 4
    for wrong in ({"door": 9, "hand": [5, 6]}, named | {"hand": np.transpose(named["hand"])}):
        with pytest.raises(UserError, match="each of 3 frames, oldest first"):
            policy.act(wrong)


def test_init_refuses_a_log_with_the_joints_in_another_order(tmp_path):
    train = ["train", *QUICK, "algo=bc", "env=custom"]
    first, second = write_arm(tmp_path / "a"), write_arm(tmp_path / "b", arm(), JOINTS[::-1])
    succeeds(*train, f"data.path={first}", f"run_dir={tmp_path}/first")
    train += [f"init={tmp_path}/first", f"run_dir={tmp_path}/second"]
    assert "in another order" in refusal(*train, f"data.path={second}")
    succeeds(*train, f"data.path=[{first},{second}]")


@pytest.mark.parametrize("cast", ["half", "bfloat16"])
def test_an_agent_in_16_bits_is_refused(cast):
    policy = policy_for(columns(*STATE))
    getattr(policy.agent, cast)()
    with pytest.raises(UserError, match="cast to 16 bits"):
        policy.act(STATE)


def test_an_agent_in_64_bits_acts_as_before():
    policy = policy_for(columns(*STATE))
    before = policy.act(STATE, seed=0)
    policy.agent.double()
    np.testing.assert_allclose(policy.act(STATE, seed=0), before, atol=1e-5)
