"""The same random episodes, written in every layout, read back as the same transitions."""

import gzip
import json
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from support import write_hdf5

from reform_pl import UserError, load_transitions

WRITERS = {}


def random_episodes(seed):
    """Each has one more observation than actions. Its values survive any text format."""
    rng, episodes = np.random.default_rng(seed), []
    for length in rng.integers(2, 9, 12):
        observations, actions, rewards = (
            (rng.integers(1, 999, shape) / 64).astype(np.float32) for shape in [(length + 1, 3), (length, 2), length]
        )
        last, terminal = np.arange(length) == length - 1, rng.random() < 0.5
        flags = {"terminated": last & terminal, "truncated": last & (not terminal)}
        episodes.append({"obs": observations, "action": actions, "reward": rewards, **flags})
    return episodes


def rows_of(episodes, with_next=False):
    """One table, with every way of marking an episode's end. Each writer takes what its layout has."""
    tables = []
    for number, episode in enumerate(episodes):
        steps, last = np.arange(len(episode["action"])), episode["terminated"] | episode["truncated"]
        table = episode | {"obs": episode["obs"][:-1], "episode": 0 * steps + number, "step": steps, "done": last}
        tables.append(table | ({"next_obs": episode["obs"][1:]} if with_next else {}))
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def frame(rows, *marks, cells=False):
    columns = {}
    for key in ("obs", "action", "reward", "next_obs", *marks):
        if key in rows and rows[key].ndim == 2 and not cells:
            columns |= {f"{key}_{index}": column for index, column in enumerate(rows[key].T.astype(float))}
        elif key in rows:
            columns[key] = rows[key].tolist()
    return pd.DataFrame(columns)


def layout(*, final_observations):
    def register(writer):
        WRITERS[writer.__name__] = (writer, final_observations)

    return register


@layout(final_observations=False)
def csv_with_flags(episodes, path):
    frame(rows_of(episodes), "terminated", "truncated").to_csv(path)


@layout(final_observations=False)
def gzip_with_a_counter(episodes, path):
    path.write_bytes(gzip.compress(frame(rows_of(episodes), "terminated", "step").to_csv().encode()))


@layout(final_observations=True)
def csv_with_a_blank_last_action(episodes, path):
    table = frame(rows_of(episodes), "terminated", "episode")
    finals = [
        {"episode": n} | {f"obs_{i}": x for i, x in enumerate(e["obs"][-1].tolist())} for n, e in enumerate(episodes)
    ]
    pd.concat([table, pd.DataFrame(finals)]).sort_values("episode", kind="stable").to_csv(path)


@layout(final_observations=True)
def csv_with_list_cells(episodes, path):
    frame(rows_of(episodes, True), "done", "truncated", cells=True).to_csv(path, sep=";")


@layout(final_observations=False)
def shuffled_parquet(episodes, path):
    table = frame(rows_of(episodes), "terminated", "episode", "step", cells=True)
    firsts = table["step"] == 0  # They give the episodes their order.
    pd.concat([table[firsts], table[~firsts].sample(frac=1, random_state=0)]).to_parquet(path)


@layout(final_observations=True)
def json_lines(episodes, path):
    frame(rows_of(episodes, True), "done", "terminated", cells=True).to_json(path, orient="records", lines=True)


@layout(final_observations=False)
def workbook_with_a_sheet_of_notes(episodes, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"about": ["A robot log"]}).to_excel(book, sheet_name="notes")
        frame(rows_of(episodes), "terminated", "episode").to_excel(book, sheet_name="log", startrow=2)


@layout(final_observations=False)
def folder_of_episodes(episodes, path):
    path.mkdir()
    for number, episode in enumerate(episodes):
        frame(rows_of([episode]), "terminated").to_csv(path / f"episode_{number}.csv")


@layout(final_observations=True)
def pattern(episodes, path):
    for number, episode in enumerate(episodes):
        np.savez(f"{path}{number}.npz", **episode)
    return f"{path}*.npz"


@layout(final_observations=False)
def stable_baselines_expert(episodes, path):
    rows = rows_of(episodes)
    return {key: rows[key] for key in ("obs", "action", "reward", "terminated")} | {"episode_starts": rows["step"] == 0}


@layout(final_observations=False)
def d3rlpy_1(episodes, path):
    rows = rows_of(episodes)
    names = {"observations": "obs", "actions": "action", "rewards": "reward"}
    names |= {"terminals": "terminated", "episode_terminals": "done"}
    write_hdf5(path, {name: rows[key].astype(np.float32) for name, key in names.items()})


@layout(final_observations=False)
def d3rlpy_2(episodes, path):
    arrays = {"num_episodes": len(episodes)}
    for n, episode in enumerate(episodes):
        arrays |= {f"observations_{n}": episode["obs"][:-1], f"actions_{n}": episode["action"]}
        arrays |= {f"rewards_{n}": episode["reward"][:, None], f"terminated_{n}": episode["terminated"].any()}
    write_hdf5(path, arrays)


@layout(final_observations=True)
def robomimic(episodes, path):
    arrays = {"mask/train": np.array([b"demo_0"])}
    for number, episode in enumerate(episodes):
        demo = {"actions": episode["action"], "rewards": episode["reward"], "dones": episode["terminated"].astype(int)}
        for name, states in {"obs": episode["obs"][:-1], "next_obs": episode["obs"][1:]}.items():
            demo |= {f"{name}/object": states[:, :2], f"{name}/robot0_gripper": states[:, 2:], "states": 0 * states}
        arrays |= {f"data/demo_{number}/{key}": values for key, values in demo.items()}
    write_hdf5(path, arrays)


@layout(final_observations=True)
def maniskill(episodes, path):
    write_hdf5(path, {f"traj_{n}/{key}": values for n, e in enumerate(episodes) for key, values in e.items()})


@layout(final_observations=False)
def diffusion_policy(episodes, path):
    rows, root = rows_of(episodes), zarr.open_group(path, zarr_format=2)
    for name, key in {"state": "obs", "action": "action", "reward": "reward", "terminal": "terminated"}.items():
        root[f"data/{name}"] = rows[key]
    root["meta/episode_ends"] = np.flatnonzero(rows["done"]) + 1


def write_lerobot(episodes, path, version, per_file):
    names = {"obs": "observation.state", "reward": "next.reward", "terminated": "next.done"}
    names |= {"episode": "episode_index", "step": "frame_index"}
    table = frame(rows_of(episodes), "terminated", "episode", "step", cells=True).rename(columns=names)
    for folder in ("meta", "data/chunk-000"):
        (path / folder).mkdir(parents=True)
    for number, rows in table.groupby(table["episode_index"] // per_file):
        rows.to_parquet(path / "data" / "chunk-000" / f"file-{number:03}.parquet")
    (path / "meta" / "info.json").write_text(json.dumps({"codebase_version": version, "features": {}}))


@layout(final_observations=False)
def lerobot_2(episodes, path):
    write_lerobot(episodes, path, "v2.1", 1)


@layout(final_observations=False)
def lerobot_3(episodes, path):
    write_lerobot(episodes, path, "v3.0", 5)


@layout(final_observations=True)
def rlds(episodes, path):
    rows = {"observation": np.concatenate([episode["obs"] for episode in episodes])}
    for key in ("action", "reward"):
        rows[key] = np.concatenate([np.concatenate([e[key], 0 * e[key][:1]]) for e in episodes])
    rows["is_terminal"] = np.concatenate([np.append(False, e["terminated"]) for e in episodes])
    rows["is_last"] = np.concatenate([np.append(False, e["terminated"] | e["truncated"]) for e in episodes])
    return rows | {"is_first": np.roll(rows["is_last"], 1)}


@layout(final_observations=True)
def rllib_with_interleaved_episodes(episodes, path):
    names = {"next_obs": "new_obs", "episode": "eps_id", "step": "t", "terminated": "terminateds"}
    table = frame(rows_of(episodes, True), "terminated", "episode", "step", cells=True)
    return table.sort_values("step", kind="stable").rename(columns=names)


@layout(final_observations=True)
def steps_by_environments_with_an_unfilled_tail(episodes, path):
    """As Stable-Baselines3's buffers are."""
    strands = [rows_of(episodes[:6], True), rows_of(episodes[6:], True)]
    buffer = {}
    for key in ("obs", "next_obs", "action", "reward", "done", "truncated"):
        buffer[key] = np.zeros((60, 2, *strands[0][key].shape[1:]), np.float32)
        for env, rows in enumerate(strands):
            buffer[key][: len(rows[key]), env] = rows[key]
    return buffer


@layout(final_observations=True)
def padded_episodes_by_steps(episodes, path):
    def padded(values, rows):
        return np.concatenate([values, np.zeros((rows - len(values), *values.shape[1:]), values.dtype)])

    return {key: np.stack([padded(e[key], 9 if key == "obs" else 8) for e in episodes]) for key in episodes[0]}


@layout(final_observations=True)
def list_of_episodes(episodes, path):
    return [episode | {"obs": {"b": episode["obs"][:, 1:], "a": episode["obs"][:, 0]}} for episode in episodes]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", WRITERS)
def test_random_episodes_come_back(name, seed, tmp_path):
    (write, has_final_observations), episodes = WRITERS[name], random_episodes(seed)
    source = write(episodes, tmp_path / "log")
    data = load_transitions(tmp_path / "log" if source is None else source)

    rows = rows_of(episodes, with_next=True)
    expected = {key: values[~rows["truncated"] | has_final_observations] for key, values in rows.items()}
    going_on = ~expected["terminated"]
    np.testing.assert_array_equal(data.observations, expected["obs"])
    np.testing.assert_array_equal(data.next_observations[going_on], expected["next_obs"][going_on])
    np.testing.assert_array_equal(data.actions, expected["action"])
    np.testing.assert_array_equal(data.rewards, expected["reward"])
    np.testing.assert_array_equal(data.masks, going_on)
    np.testing.assert_array_equal(data.episode_ends, np.diff(expected["episode"], append=-1) != 0)


@pytest.mark.parametrize("mode", ["r", "a"])
def test_a_file_that_a_notebook_holds_open(mode, tmp_path):
    WRITERS["maniskill"][0](random_episodes(0), tmp_path / "log")
    with h5py.File(tmp_path / "log", mode):
        assert load_transitions(tmp_path / "log").episodes == 12


@pytest.mark.parametrize(
    ("name", "package"), [("diffusion_policy", "zarr"), ("workbook_with_a_sheet_of_notes", "openpyxl")]
)
def test_a_missing_package_is_named(name, package, tmp_path, monkeypatch):
    WRITERS[name][0](random_episodes(0), tmp_path / "log")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(UserError, match=f"needs {package} .*pip install"):
        load_transitions(tmp_path / "log")


def test_a_pickled_zarr_array_is_never_decoded(tmp_path, monkeypatch):
    WRITERS["diffusion_policy"][0](random_episodes(0), tmp_path / "log")
    description = tmp_path / "log" / "data" / "action" / ".zarray"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"filters": [{"id": "pickle"}]}))
    monkeypatch.setattr("pickle.loads", lambda *_: pytest.fail("unpickled"))
    with pytest.raises(UserError, match="pickled"):
        load_transitions(tmp_path / "log")


def test_maniskills_download_says_that_it_has_no_observations(tmp_path):
    write_hdf5(
        tmp_path / "log", {"traj_0/actions": np.zeros((3, 2)), "traj_0/env_states/actors/cube": np.zeros((4, 13))}
    )
    with pytest.raises(UserError, match=r"no observations.*Replay"):
        load_transitions(tmp_path / "log")


def test_files_with_other_columns_are_named(tmp_path):
    WRITERS["folder_of_episodes"][0](random_episodes(0), tmp_path / "log")
    odd = tmp_path / "log" / "episode_7.csv"
    pd.read_csv(odd).drop(columns="reward").to_csv(odd)
    with pytest.raises(UserError, match=r"episode_7\.csv and .* has reward"):
        load_transitions(tmp_path / "log")
