"""ROS bags, and tables made from them: a row is a command with the latest state before it."""

import sys

import numpy as np
import pandas as pd
import pytest
from recordings import JOINTS, read_with, remedies
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from reform_pl import UserError, load_transitions

STATES, COMMANDS = 10 * np.arange(1, 41), 50 * np.arange(8) + 9  # Milliseconds. The first command precedes any state.
LATEST = COMMANDS[1:] - 9
COLUMNS = {"observations": ["/joint_states"], "actions": ["/arm/command"]}
KINDS = ("ros1", "sqlite3", "mcap")


def write_bag(path, kind, with_camera=False):
    """Each value is its message's time, plus a tenth for each joint. The joints' order changes at random."""
    store, rng = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST), np.random.default_rng(0)

    def make(kind_of_message, **fields):
        return store.types[kind_of_message.replace("/", "/msg/")](**fields)

    header = make(
        "std_msgs/Header",
        stamp=make("builtin_interfaces/Time", sec=0, nanosec=0),
        frame_id="",
        **({"seq": 0} if kind == "ros1" else {}),
    )
    messages = []
    for time in STATES:
        order = rng.permutation(3) if time > STATES[0] else np.arange(3)
        values = {"position": time + order / 10, "velocity": -time - order / 10, "effort": np.zeros(0)}
        messages.append(
            (
                time,
                "/joint_states",
                make("sensor_msgs/JointState", header=header, name=[JOINTS[one] for one in order], **values),
            )
        )
    for time in COMMANDS:
        layout = make("std_msgs/MultiArrayLayout", dim=[], data_offset=0)
        messages.append(
            (time, "/arm/command", make("std_msgs/Float64MultiArray", layout=layout, data=np.array([time, 0.5])))
        )
        linear, angular = (make("geometry_msgs/Vector3", x=float(time), y=0.25, z=z) for z in (1.0, 2.0))
        messages.append((time, "/base/twist", make("geometry_msgs/Twist", linear=linear, angular=angular)))
    for time in range(0, 400, 100) if with_camera else ():
        pixels = np.tile(np.uint8([time // 2, 0, 255]), 8 * 9)
        shape = {"height": 8, "width": 8, "step": 27, "encoding": "bgr8", "is_bigendian": 0}
        messages.append((time, "/camera", make("sensor_msgs/Image", header=header, data=pixels, **shape)))

    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path := path.with_suffix(".bag")), store.serialize_ros1
    else:
        writer, serialize = (
            rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind.upper()]),
            store.serialize_cdr,
        )
    with writer:
        types = {topic: message.__msgtype__ for _, topic, message in messages}
        connections = {topic: writer.add_connection(topic, name, typestore=store) for topic, name in types.items()}
        for time, topic, message in sorted(messages, key=lambda message: message[0]):
            writer.write(connections[topic], int(time) * 10**6, serialize(message, message.__msgtype__))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_lists_its_topics_and_then_pairs_each_command_with_the_state_before_it(kind, tmp_path):
    path = write_bag(tmp_path / "take", kind)
    with pytest.raises(UserError, match=r"ROS bag.*/arm/command \(Float64MultiArray, 8\).*/joint_states") as refused:
        load_transitions(path)
    data = read_with(path, *remedies(str(refused.value))[-1], "data.reward=end")
    np.testing.assert_allclose(data.observations, LATEST[:, None] + [0, 0.1, 0.2])
    np.testing.assert_array_equal(data.actions[:, 0], COMMANDS[1:])
    assert (data.schema.observations, data.schema.rate) == ({"/joint_states": JOINTS}, 20)
    if path.is_dir():
        (file,) = path.glob("take*")
        assert load_transitions(file, columns=COLUMNS, reward="end").checksum() == data.checksum()


@pytest.mark.parametrize("kind", KINDS)
def test_fields_cameras_and_a_bag_for_each_episode(kind, tmp_path):
    for number in range(2):
        write_bag(tmp_path / f"take_{number}", kind, with_camera=True)
    columns = {
        "observations": ["/joint_states.velocity", "/camera"],
        "actions": ["/base/twist.angular", "/arm/command"],
    }
    data = load_transitions(tmp_path, columns=columns, image_size=8, reward="end", episode_ids=[1])
    np.testing.assert_allclose(data.states[:-1], -LATEST[:, None] - [0, 0.1, 0.2])
    assert data.actions[0].tolist() == [59, 0.25, 2, 59, 0.5]
    assert data.observations[:, 7, 7, :3].tolist() == [[255, 0, time // 100 * 50] for time in COMMANDS[1:]]
    assert load_transitions(tmp_path, columns=COLUMNS).episodes == 2


def test_mistakes_with_a_bag(tmp_path, monkeypatch):
    path = write_bag(tmp_path / "take", "ros1")
    for column, cause in [
        ("/joint_state", "Did you mean /joint_states"),
        ("/joint_states.torque", "no field torque, only name, position"),
        ("/joint_states.effort", "holds no numbers"),
    ]:
        with pytest.raises(UserError, match=cause):
            load_transitions(path, columns=COLUMNS | {"observations": column})
    (active := tmp_path / "take.bag.active").write_bytes(path.read_bytes())
    assert len(load_transitions(active, columns=COLUMNS)) == 6
    active.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(UserError, match="rosbag reindex"):
        load_transitions(active, columns=COLUMNS)
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    with pytest.raises(UserError, match=r"pip install \"\.\[ros\]\""):
        load_transitions(path)


def two_rates(commands=COMMANDS):
    states = pd.DataFrame({"time": STATES, "state_0": STATES + 0.5, "state_1": -STATES, "reward": 1.0})
    table = states.merge(pd.DataFrame({"time": commands, "action": commands + 0.5}), "outer")
    return table.assign(time=table["time"] / 1000)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("commands", [COMMANDS, LATEST], ids=["in rows of their own", "in the states' rows"])
def test_a_table_at_two_rates_is_read_like_a_bag(kind, commands, tmp_path, caplog):
    getattr(two_rates(commands), f"to_{kind}")(path := tmp_path / f"log.{kind}")
    data = load_transitions(path)
    np.testing.assert_array_equal(data.observations[:, 0], LATEST[:-1] + 0.5)
    np.testing.assert_array_equal(data.actions[:, 0], commands[-7:-1] + 0.5)
    assert data.rewards.tolist() == [5] * 6
    assert "two rates" in caplog.text


def test_no_state_is_carried_into_the_next_episode():
    table = pd.concat([two_rates().assign(episode=number) for number in range(2)])
    np.testing.assert_array_equal(load_transitions(table).observations[:, 0], np.tile(LATEST[:-1] + 0.5, 2))


def test_a_sensor_that_drops_out_is_no_second_rate():
    values = np.linspace(0, 1, 600)
    with pytest.raises(UserError, match="Too many of them"):
        load_transitions(
            {"obs_0": values, "obs_1": np.where(np.arange(600) % 100 < 50, values, np.nan), "action": values}
        )
