"""Ends, order, rewards and doubts, whatever the file."""

import json
import sys

import numpy as np
import pytest
import torch
from support import QUICK, checkpoint_of, flat_log, refusal, result_of, succeeds, write_hdf5

from reform_pl import Policy, UserError, load_transitions
from reform_pl.agents import BC, ReFORM
from reform_pl.envs.loading import read_log

STEP = np.tile(np.arange(4), 3)
EPISODE = np.repeat(np.arange(3), 4)
BARE = {"obs": np.column_stack([EPISODE, STEP]) + 0.5, "action": np.linspace(-1, 1, 12)}


def test_a_flag_that_stays_set_does_not_cut_an_episode_up():
    data = load_transitions(BARE | {"episode": EPISODE, "done": STEP >= 2})
    assert (data.episodes, data.masks.tolist()) == (3, [1, 1, 0, 0] * 3)


def test_joined_logs_that_reuse_an_id_are_told_apart_by_their_counter():
    data = load_transitions(BARE | {"episode": EPISODE % 2, "step": STEP})
    assert (data.episodes, len(data)) == (3, 9)
    assert (data.next_observations - data.observations == [0, 1]).all()


def test_a_clock_with_jitter_ends_episodes_and_is_never_sorted_by():
    clock = 0.1 * STEP + np.random.default_rng(0).uniform(0, 0.01, 12)
    assert load_transitions(BARE | {"t": clock}).checksum() == load_transitions(BARE | {"episode": EPISODE}).checksum()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"step": np.arange(12) // 3}, "goes from 0 to 0.*env_id"),
        ({"step": np.array([0, 1, 10, 11, *range(2, 10)])}, "goes from 11 to 2"),
        ({"episode_ends": np.array([4, 8, 11])}, "must rise to the number of rows"),
        ({"obs": np.ones((12, 2, 2)), "action": np.ones((12, 2, 1))}, "data.time_axis"),
    ],
)
def test_evidence_that_conflicts_or_is_missing_is_named(more, cause):
    with pytest.raises(UserError, match=cause):
        load_transitions(BARE | more)


@pytest.mark.parametrize("time_axis", [0, 1])
def test_time_is_the_axis_along_which_states_change_least(time_axis):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(9, 1, 3)) + 0.05 * rng.normal(size=(9, 9, 3)).cumsum(1)
    data = load_transitions({"obs": np.moveaxis(walks, 1, time_axis), "action": rng.normal(size=(9, 9, 2))})
    np.testing.assert_allclose(data.next_observations, walks[:, 1:].reshape(-1, 3), rtol=1e-6)


def test_parts_join_their_field_and_remarks_do_not():
    names = ["state_x", "state_theta", "action_0", "action_gripper", "action_log_prob", "actual_speed"]
    reading = read_log({name: np.linspace(index, 7, 12) for index, name in enumerate(names)})
    assert (reading.keys, reading.ignored) == ({"observations": names[:2], "actions": names[2:4]}, names[4:])


@pytest.mark.parametrize(("shape", "channels"), [((3, 8, 9), 3), ((8, 9), 1), ((8, 9, 3), 3)])
def test_images_stay_images_and_the_policy_takes_them_as_logged(shape, channels):
    images = np.random.default_rng(0).integers(0, 256, (12, *shape), np.uint8)
    data = load_transitions(BARE | {"obs": images})
    assert data.observation_shape == (8, 9, channels)
    policy = Policy(BC.from_data(data, hidden_dims=(4,)))
    np.testing.assert_array_equal(policy.act(images[:11], seed=0), policy.act(data.observations, seed=0))


def far_along(observations, actions, following):
    return observations[:, 1], following[:, 1] > 3


@pytest.mark.parametrize(
    ("reward", "rewards", "masks"),
    [
        ("end", [-1, -1, -1, 0], [1, 1, 1, 0]),
        ("success", [-1, 0, -1], [1, 0, 1]),
        (far_along, [0.5, 1.5, 2.5], [1, 1, 0]),
    ],
)
def test_rewards_for_a_log_that_has_none(reward, rewards, masks):
    data = load_transitions(BARE | {"episode": EPISODE, "is_success": STEP == 1}, reward=reward)
    assert (data.rewards.tolist(), data.masks.tolist(), data.episodes) == (3 * rewards, 3 * masks, 3)


@pytest.fixture
def train(tmp_path):
    return ["train", *QUICK, "env=custom", f"data.path={tmp_path}/log.h5", f"run_dir={tmp_path}/run"]


def test_bc_needs_no_rewards_and_the_others_ask_for_them(train, tmp_path, monkeypatch):
    write_hdf5(tmp_path / "log.h5", BARE | {"episode": EPISODE, "voltage": STEP})
    message = refusal(*train)
    assert all(offer in message for offer in ("algo=bc", "data.reward=end", "data.reward=success", "MODULE:FUNCTION"))
    with pytest.raises(UserError, match="no rewards"):
        ReFORM.from_data(load_transitions(BARE))
    assert "observations from obs; actions from action; episodes from episode. Ignored: voltage." in (
        succeeds(*train, "algo=bc", f"run_dir={tmp_path}/cloned").out
    )

    (tmp_path / "my_task.py").write_text("def reward(observations, actions, following):\n    return following[:, 1]")
    monkeypatch.syspath_prepend(tmp_path)
    assert "rewards from 1.5 to 3.5" in succeeds(*train, "data.reward=my_task:reward").out
    monkeypatch.delitem(sys.modules, "my_task")
    assert "plugin=my_task" in refusal("evaluate", f"run={tmp_path}/run", "audit=true")
    succeeds("evaluate", f"run={tmp_path}/run", "audit=true", "plugin=my_task")


def as_release_0_1_would_have_stored(run):
    checkpoint, result = checkpoint_of(run), result_of(run)
    del checkpoint["run"]["data"]["reading"], result["data"]["reading"]
    torch.save(checkpoint, run / "checkpoints" / "last.ckpt")
    (run / "result.json").write_text(json.dumps(result))


def test_a_run_on_a_misread_log_is_exported_and_says_why_it_cannot_continue(train, tmp_path):
    write_hdf5(tmp_path / "log.h5", flat_log())
    succeeds(*train)
    as_release_0_1_would_have_stored(tmp_path / "run")
    write_hdf5(tmp_path / "log.h5", flat_log() | {"eps_id": np.arange(40) // 5})  # Release 0.1 did not know that name.
    assert "now reads differently" in refusal(*train, "steps=6")
    assert "now reads differently" in refusal("evaluate", f"run={tmp_path}/run", "audit=true")
    succeeds("export", f"run={tmp_path}/run", "format=pt2")


def test_inspect(tmp_path):
    write_hdf5(tmp_path / "log.h5", flat_log() | {"$\\frac{": np.zeros(40)})
    shown = succeeds("inspect", f"data.path={tmp_path}/log.h5", f"out={tmp_path}").out
    assert "ignored            $\\frac{" in shown
    assert "Episodes have 9 to 19 steps (median 10). 1 end in a terminal state, and 2 are cut short." in shown
    assert (tmp_path / "inspect.png").read_bytes().startswith(b"\x89PNG")
