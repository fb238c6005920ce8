"""Which episodes are used, and logs that are read as one."""

import numpy as np
import pandas as pd
import pytest
from recordings import JOINTS, arm, read_with, refusal_of, remedies, write_arm
from support import QUICK, refusal, succeeds, write_hdf5

from reform_pl import UserError, load_transitions


def episode(number):
    """Its number is the whole part of its observations."""
    return {"obs": number + np.linspace(0, 0.5, 5)[:, None], "actions": np.linspace(-0.9, 0.8, 5)[:, None]}


def numbers(data):
    return data.observations[data.episode_starts, 0].astype(int).tolist()


def flat(ids, **more):
    return {key: np.concatenate([episode(one)[key] for one in ids]) for key in ("obs", "actions")} | more


def labelled(folder):
    return write_hdf5(folder / "log.h5", flat([1, 2, 3, 10], episode=np.repeat([1, 2, 3, 10], 5)))


def groups(folder):
    demos = {f"data/demo_{one}/{key}": values for one in (1, 2, 3, 10) for key, values in episode(one).items()}
    return write_hdf5(folder / "log.h5", demos | {"mask/train": np.array([b"demo_1", b"demo_10"])})


def files(folder):
    for one in (1, 2, 3, 10):
        write_hdf5(folder / f"episode_{one:04}.hdf5", episode(one))
    return folder


def folders(folder):
    for one in (1, 2, 3, 10):
        (folder / f"run_{one}").mkdir()
        pd.DataFrame({key: values[:, 0] for key, values in episode(one).items()}).to_csv(folder / f"run_{one}/log.csv")
    return folder / "*" / "log.csv"


@pytest.mark.parametrize("write", [labelled, groups, files, folders])
def test_episodes_go_by_the_numbers_that_their_log_gives_them(write, tmp_path):
    path = write(tmp_path)
    assert numbers(load_transitions(path, episode_ids=[10, 2])) == [2, 10]
    assert numbers(load_transitions(path, drop_episodes=[2])) == [1, 3, 10]
    assert numbers(read_with(path, "data.episode_ids=[2-10]", "data.drop_episodes=3")) == [2, 10]
    with pytest.raises(UserError, match=r"has 7, which is no episode of this log\. They are: 1-3, 10"):
        load_transitions(path, drop_episodes=[7])
    with pytest.raises(UserError, match="No episode is left"):
        load_transitions(path, episode_ids=[1], drop_episodes=[1])


def test_unlabelled_episodes_count_from_0_and_an_id_that_two_logs_share_must_say_which(tmp_path):
    ends = {"timeouts": np.arange(10) % 5 == 4}
    paths = [write_hdf5(tmp_path / f"{day}.h5", flat(ids, **ends)) for day, ids in (("mon", [5, 6]), ("tue", [7, 8]))]
    assert numbers(load_transitions(paths[0], drop_episodes=[0])) == [6]
    with pytest.raises(UserError, match=r"Say which: mon\.h5/0, tue\.h5/0"):
        load_transitions(paths, drop_episodes=[0])
    assert numbers(load_transitions(paths, drop_episodes=["tue.h5/0"])) == [5, 6, 8]
    assert numbers(load_transitions(paths, episode_ids=["tue.h5"])) == [7, 8]


def test_a_mask(tmp_path):
    assert numbers(read_with(groups(tmp_path), "data.mask=train")) == [1, 10]
    with pytest.raises(UserError, match=r"no mask 'valid'\. It has: train"):
        load_transitions(tmp_path / "log.h5", mask="valid")


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:900]),
        lambda path: write_hdf5(path, episode(3) | {"actions": np.ones((2, 1))}),
    ],
)
def test_a_file_that_cannot_be_read_can_be_left_out(damage, tmp_path):
    damage(files(tmp_path) / "episode_0003.hdf5")
    with pytest.raises(UserError, match=r"episode_0003\.hdf5") as refused:
        load_transitions(tmp_path)
    assert remedies(str(refused.value)) == [["data.drop_episodes=[3]"]]
    assert numbers(load_transitions(tmp_path, drop_episodes=[3])) == [1, 2, 10]


@pytest.mark.parametrize("task", ["left bin", "007", 'it\'s "red", $5 [a=b] ${x} \\', "null", "größer"])
def test_tasks_are_told_apart_whatever_their_text(task, tmp_path, caplog):
    table = arm()
    write_arm(tmp_path / "whole", table.assign(task_index=table["episode_index"] // 3), tasks=[task, "other"])
    assert load_transitions(tmp_path / "whole", task=1).episodes == 1
    assert not caplog.messages
    data = load_transitions(tmp_path / "whole")
    told = data.observations[data.episode_starts, -2:].argmax(1)
    assert [data.tasks[place] for place in told] == [task] * 3 + ["other"]
    assert data.schema.task_numbers == {"0": task, "1": "other"}

    changing = np.where(table.index == len(table) - 3, 0, table["episode_index"] // 3)
    write_arm(tmp_path / "changing", table.assign(task_index=changing), tasks=[task, "other"])
    message = refusal_of(tmp_path / "changing")
    assert "changes within an episode" in message
    assert [read_with(tmp_path / "changing", *remedy).episodes for remedy in remedies(message)] == [3, 4]


def test_the_choice_is_part_of_a_run_and_is_not_for_benchmarks(tmp_path):
    train = ["train", *QUICK, "algo=bc", f"data.path={labelled(tmp_path)}", f"run_dir={tmp_path}/run"]
    assert "in 3 episodes" in succeeds(*train, "env=custom", "data.drop_episodes=[2]").out
    assert "data.drop_episodes: the run has [2]" in refusal(*train, "env=custom", "data.drop_episodes=null")
    assert "for your own logs" in refusal(*train, "data.episode_ids=[2]", f"run_dir={tmp_path}/other")


def reordered(order, scale=1):
    table = arm()
    for column in ("observation.state", "action"):
        table[column] = list(scale * np.stack(table[column])[:, order])
    return table


@pytest.mark.parametrize("as_pattern", [False, True])
def test_joined_logs_are_aligned_by_their_names(as_pattern, tmp_path, caplog):
    paths = [write_arm(tmp_path / "a"), write_arm(tmp_path / "b", reordered([2, 0, 1]), ["elbow", "pan", "lift"])]
    data = load_transitions(tmp_path / "*" if as_pattern else paths)
    for values in (data.observations, data.actions):
        np.testing.assert_array_equal(*np.split(values, 2))
    assert not caplog.text


def test_columns_are_aligned_with_entries_of_the_same_names(tmp_path):
    table, columns = arm(), {}
    for ours, theirs in (("state", "observation.state"), ("action", "action")):
        columns |= {f"{ours}_{JOINTS[entry]}": np.stack(table[theirs])[:, entry] for entry in (1, 2, 0)}
    pd.DataFrame(columns | {"episode": table["episode_index"]}).to_parquet(tmp_path / "log.parquet")
    data = load_transitions([write_arm(tmp_path / "a"), tmp_path / "log.parquet"])
    for values in (data.observations, data.actions):
        np.testing.assert_array_equal(*np.split(values, 2))


@pytest.mark.parametrize("names", [["lift", "pan", "wrist"], ["j1", "j2", "j3"]])
def test_logs_with_other_names_are_not_joined(names, tmp_path):
    message = refusal_of([write_arm(tmp_path / "a"), write_arm(tmp_path / "b", names=names)])
    assert ", ".join(names) in message and ", ".join(JOINTS) in message
    assert read_with(tmp_path / "*", *remedies(message)[0]).episodes == 8


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"table": reordered([0, 1, 2], np.pi / 180)}, "about 57 times as large in a"),
        ({"table": reordered([0, 1, 2], np.array([1, 1, 100]))}, "action[2] (elbow) is about 100 times as large in b"),
        ({"rate": 10}, "10 Hz in b, and 30 Hz in a"),
    ],
)
def test_other_units_and_rates_are_not_joined(other, cause, tmp_path):
    message = refusal_of([write_arm(tmp_path / "a"), write_arm(tmp_path / "b", **other)])
    assert cause in message
    assert read_with(tmp_path / "*", *remedies(message)[-1]).episodes == 8


def test_a_number_that_two_logs_give_to_different_tasks_stands_for_neither(tmp_path):
    data = load_transitions([write_arm(tmp_path / "a", tasks=["place"]), write_arm(tmp_path / "b")])
    assert (data.tasks, data.schema.task_numbers) == (["pick", "place"], {})
    assert data.observations[data.episode_starts, -1].tolist() == [1] * 4 + [0] * 4


@pytest.mark.parametrize("name", ["base_action", "gripper_cmd", "action_gripper"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_column_that_looks_like_an_action_is_never_just_left_out(name, kind, tmp_path):
    values = np.linspace(0, 1, 9)
    table = pd.DataFrame({"obs": values, "action": values, name: -values, "prev_action": values, "command_name": "go"})
    getattr(table, f"to_{kind}")(path := tmp_path / f"log.{kind}")
    with_it, without = (read_with(path, *remedy) for remedy in remedies(refusal_of(path)))
    np.testing.assert_allclose(with_it.actions.T, [values[:-1], -values[:-1]])
    assert without.action_dim == 1


def test_actions_in_several_spaces_are_asked_about_and_neither_clock_nor_success_is_seen(tmp_path):
    rng, widths = np.random.default_rng(0), {"joint_position": 7, "joint_velocity": 7, "cartesian_position": 6}
    log = {f"action/{name}": rng.normal(size=(30, width)) for name, width in (widths | {"gripper_position": 1}).items()}
    log |= {"observation/joints": rng.normal(size=(30, 7)), "observation/timestamp": 1.7e9 + np.arange(30) / 15}
    path = write_hdf5(tmp_path / "log.h5", log | {"observation/success": np.arange(30) == 29})
    choices = [read_with(path, *remedy) for remedy in remedies(refusal_of(path))]
    assert list(choices[0].schema.actions) == ["action/gripper_position", "action/joint_position"]
    assert {(data.action_dim, data.observation_shape) for data in choices} <= {(8, (7,)), (7, (7,))}
