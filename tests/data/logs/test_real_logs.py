"""Logs from other people, and small ones made after public bug reports."""

import json

import numpy as np
import pytest

from reform_pl import UserError, load_transitions

# Transitions, episodes, terminals and the sum of the rewards.
READINGS = {
    (12, 3, 0, 30): "blank_last_action.csv done_beside_terminated.csv episode_starts.npz episode_terminals.h5 "
    "episodes_by_time.npz interleaved_episodes.csv no_terminal.csv numbered_episodes.h5 per_episode "
    "step_column_restarts.csv",
    (15, 3, 3, 45): "channels_first.npz demo_groups.hdf5 ends_on_terminal.csv list_cells.csv log.csv.gz log.jsonl "
    "log.parquet log.xlsx named_and_numbered.csv state_is_a_mode.csv terminated_and_truncated.csv unfilled_buffer.npz "
    "vector_env_rows.csv",
    (15, 3, 0, 45): "dones_and_timeouts.npz rllib_names.h5 timelimit_truncated.csv",
    (15, 3, 3, 0): "no_reward.csv zero_rewards.csv",
    (12, 3, 3, 30): "padding_masks.npz",
    (11, 1, 0, 11): "steps_sorted_as_text.csv",
    (10, 4, 0, 25): "missing_steps.csv",
    (5, 1, 1, 1): "one_episode_sparse.csv",
    (5, 1, 0, 15): "one_more_observation.npz",
}
SHAPES = {"channels_first.npz": (16, 16, 3), "named_and_numbered.csv": (3,)}
REPAIRS = {
    "missing_steps.csv": "skips",
    "padding_masks.npz": "padding",
    "steps_sorted_as_text.csv": "nothing to maximise",
    "unfilled_buffer.npz": "85 rows of zeros",
    "zero_rewards.csv": "nothing to maximise",
}


def figures(data):
    return len(data), data.episodes, (data.masks == 0).sum(), data.rewards.sum(dtype=np.float64)


@pytest.mark.parametrize(
    ("name", "reading"), [(n, reading) for reading, names in READINGS.items() for n in names.split()]
)
def test_a_small_log(name, reading, real_data, caplog):
    data = load_transitions(real_data / "logs" / name)
    assert figures(data) == reading
    assert data.observation_shape == SHAPES.get(name, (2,))
    assert REPAIRS[name] in caplog.text if name in REPAIRS else not caplog.text
    if name not in SHAPES:
        assert ((data.next_observations - data.observations)[data.masks == 1] == [0, 1]).all()


def test_seconds_since_1970_in_an_observation(real_data):
    with pytest.raises(UserError, match="float32 loses"):
        load_transitions(real_data / "logs" / "epoch_seconds.csv")


def test_joint_positions_are_not_taken_for_ogbenchs(real_data):
    with pytest.raises(UserError, match="no rewards") as refusal:
        load_transitions(real_data / "logs" / "qpos_demonstrations.npz")
    assert "OGBench" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("d3rlpy_v1_pendulum.h5", (99_000, 500, 0, -90_097.8)),
        ("sb_expert_pendulum.npz", (19_900, 100, 0, -14_986.7)),
        ("lerobot_v21_g1", (35_865, 100, 0, 0)),
        ("pusht.zarr", (25_444, 206, 0, 0)),
    ],
)
def test_a_public_log(name, reading, real_data, caplog):
    assert figures(load_transitions(real_data / "public" / name)) == pytest.approx(reading, abs=0.05)
    assert "jump" not in caplog.text


ROBOTS = {
    "csv-and-jpegs": ("/*/log.csv", {}),
    "two-joint-orders": ("/*", {}),
    "two-units": ("/*", {}),
    "aloha-base-action": ("", {"columns": {"actions": ["action", "base_action"]}}),
    "robomimic-mask": ("", {"mask": "train"}),
    "ros2-mcap": ("", {"columns": {"observations": "/joint_states", "actions": "/arm_controller/commands"}}),
    "v21-unlisted-episodes": ("", {"drop_episodes": [1, 3]}),
    "v3-no-footer": ("", {"drop_episodes": [4, 5]}),
}
REFUSED = {
    "two-units": "55 times as large in degrees",
    "v21-lfs-pointers": "Git LFS",
    "v3-merge-offset-past-end": "episode 2 .* from_timestamp",
    "v3-short-episode-video": "Episode 1 has 20 rows, but .* 17 frames",
}


def test_the_robots_recordings(real_data):
    for name, right in json.loads((real_data / "robots" / "expected.json").read_text()).items():
        pattern, options = ROBOTS.get(name, ("", {}))
        path = f"{real_data}/robots/{name}{pattern}"
        if name in REFUSED:
            with pytest.raises(UserError, match=REFUSED[name]):
                load_transitions(path)
        elif not name.startswith("_"):
            data = load_transitions(path, **options)
            assert (len(data), data.episodes) == (right["transitions"], right["episodes"]), name
            is_mended = name == "v3-action-spike"
            assert is_mended or data.actions.sum(dtype=float) == pytest.approx(
                right["action_sum_transitions"], abs=0.01
            ), name
            if "first_camera_grey" in right:
                greys = data.cameras.frames[data.cameras.index, ..., :3].astype(float).mean((1, 2, 3))
                np.testing.assert_allclose(greys, np.ravel(right["first_camera_grey"]), atol=1.5, err_msg=name)


def test_a_real_robots_camera_needs_no_option(real_data):
    data = load_transitions(real_data / "public" / "lerobot_v21_g1_camera", episode_ids=[2])
    assert (data.cameras.parts.cameras, len(data.cameras.frames)) == ({"observation.images.cam_high": 3}, 343)


def test_a_real_thumb_that_reads_zero_while_its_command_goes_on(real_data, caplog):
    load_transitions(real_data / "public" / "lerobot_v21_g1")
    assert "4 of 35,965 rows have dropouts" in caplog.text and "spikes" not in caplog.text
