"""Bags as robots really record them. Each value is its message's time in seconds, unless a test says otherwise."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from recordings import read_with, refusal_of, remedies
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from reform_pl import load_transitions

STORE, PLACE = get_typestore(Stores.LATEST), "float32 x\nfloat32 y\n"
STORE.register(get_types_from_msg(PLACE, "my_robot/msg/Place"))
TICKS = 1 + np.arange(60) / 10
COLUMNS = {"observations": ["/state"], "actions": ["/command"]}
NAMED = ["data.columns.observations=[/state]", "data.reward=end"]


def make(kind, **fields):
    return STORE.types[kind.replace("/", "/msg/")](**fields)


HEADER = make("std_msgs/Header", stamp=make("builtin_interfaces/Time", sec=0, nanosec=0), frame_id="")


def joints(names, **given):
    values = {
        key: np.full(len(names) * (key in given), given.get(key, 0.0)) for key in ("position", "velocity", "effort")
    }
    return make("sensor_msgs/JointState", header=HEADER, name=list(names), **values)


def published(topic, names, times=TICKS):
    return [(time, topic, joints(names, position=time)) for time in times]


STATES = published("/state", "ab", np.arange(0.95, 7, 0.02))


def bag(path, messages, kind="MCAP"):
    with rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind]) as writer:
        types = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {topic: writer.add_connection(topic, name, typestore=STORE) for topic, name in types.items()}
        for time, topic, message in sorted(messages, key=lambda message: message[0]):
            writer.write(connections[topic], round(time * 1e9), STORE.serialize_cdr(message, message.__msgtype__))
    return path


def test_a_gripper_that_is_first_commanded_late_deletes_no_approach(tmp_path):
    path = bag(tmp_path / "take", [*STATES, *published("/command", "ab"), *published("/gripper", "g", [5.0])])
    message = refusal_of(path, columns=COLUMNS | {"actions": ["/command", "/gripper"]})
    assert "40 of 60 commands" in message and "/gripper" in message
    data = read_with(path, *NAMED, "data.columns.actions=[/command,/gripper]", *remedies(message)[0])
    assert data.actions[:, 2].tolist() == [0] * 40 + [5] * 20


def test_a_publisher_that_falls_silent_is_named(tmp_path):
    path = bag(
        tmp_path / "take", [*STATES, *published("/command", "ab"), *published("/state", ["finger"], TICKS[:10] - 0.01)]
    )
    assert "finger on /state falls silent" in refusal_of(path, columns=COLUMNS)


def test_a_hole_in_the_recording_ends_a_transition(tmp_path):
    messages = [one for one in [*STATES, *published("/command", "ab")] if not 3.05 < one[0] < 4.92]
    data = load_transitions(bag(tmp_path / "take", messages), columns=COLUMNS)
    assert len(data) == 39 and (data.next_observations - data.observations).max() < 0.11


def test_two_arms_on_one_topic_make_one_row_a_tick(tmp_path):
    path = bag(tmp_path / "take", [*STATES, *published("/command", "ab"), *published("/command", "cd", TICKS + 0.003)])
    data = load_transitions(path, columns=COLUMNS, reward="end")
    assert data.schema.rate == 10
    np.testing.assert_allclose(data.actions, TICKS[:, None] + [0, 0, 0.003, 0.003], rtol=1e-6)


@pytest.mark.parametrize(("later", "episodes"), [(0, 1), (60, 3)])
def test_the_files_of_a_split_bag_are_one_episode_and_separate_takes_are_not(later, episodes, tmp_path):
    for part in range(3):
        messages = [one for one in [*STATES, *published("/command", "ab")] if (one[0] - 0.94) // 2 == part]
        (file,) = bag(tmp_path / str(part), [(time + later * part, *rest) for time, *rest in messages]).glob("*.mcap")
        file.rename(tmp_path / f"take_{part}.mcap")
    data = load_transitions(tmp_path / "*.mcap", columns=COLUMNS, reward="end")
    assert (len(data), data.episodes, (data.masks == 0).sum()) == (60, episodes, episodes)


def test_a_stop_that_gives_only_velocities_is_no_position_of_zero(tmp_path):
    path = bag(
        tmp_path / "take", [*STATES, *published("/command", "ab"), (7.0, "/command", joints("ab", velocity=0.0))]
    )
    np.testing.assert_allclose(load_transitions(path, columns=COLUMNS, reward="end").actions[:, 0], TICKS, rtol=1e-6)


def trajectories(seconds_ahead):
    def point(time, ahead):
        empty = dict.fromkeys(("velocities", "accelerations", "effort"), np.zeros(0))
        due = make("builtin_interfaces/Duration", sec=int(ahead), nanosec=round(1e9 * (ahead % 1)))
        return make(
            "trajectory_msgs/JointTrajectoryPoint", positions=np.full(2, time + ahead), time_from_start=due, **empty
        )

    named = {"header": HEADER, "joint_names": ["a", "b"]}
    return [
        (
            time,
            "/command",
            make("trajectory_msgs/JointTrajectory", **named, points=[point(time, s) for s in seconds_ahead]),
        )
        for time in TICKS
    ]


def test_a_trajectory_is_read_where_the_next_takes_over(tmp_path):
    data = load_transitions(
        bag(tmp_path / "near", STATES + trajectories([0.05, 0.5, 2])), columns=COLUMNS, reward="end"
    )
    np.testing.assert_allclose(data.actions[:, 0], TICKS + 0.1, rtol=1e-5)
    assert "2 s away" in refusal_of(bag(tmp_path / "far", STATES + trajectories([2])), columns=COLUMNS)


def test_a_type_that_the_bag_does_not_define_is_asked_for(tmp_path, monkeypatch):
    places = [(time - 0.01, "/state", make("my_robot/Place", x=time, y=-time)) for time in TICKS]
    path = bag(tmp_path / "take", places + published("/command", "ab", TICKS + 0.02), "SQLITE3")
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as database, database:
        database.execute("DELETE FROM message_definitions")
    message = refusal_of(path, columns=COLUMNS)
    assert "does not define my_robot/msg/Place" in message and "reindex" not in message
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_robot" / "msg").mkdir(parents=True)
    (tmp_path / "my_robot" / "msg" / "Place.msg").write_text(PLACE)
    data = read_with(path, *NAMED, "data.columns.actions=[/command]", *remedies(message)[0])
    np.testing.assert_allclose(data.observations, np.c_[TICKS, -TICKS], rtol=1e-6)
