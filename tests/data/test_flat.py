import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from support import flat_log, write_hdf5

from reform_pl import UserError, load_transitions

LOG = flat_log()
KEPT = [row for row in range(39) if row != 19]


@pytest.fixture(params=["npz", "hdf5", "memory"])
def load(request, tmp_path):
    def load(arrays, **options):
        if request.param == "memory":
            return load_transitions(arrays, **options)
        if request.param == "hdf5":
            return load_transitions(write_hdf5(tmp_path / "log.h5", arrays), **options)
        np.savez(tmp_path / "log.npz", **arrays)
        return load_transitions(tmp_path / "log.npz", **options)

    return load


def test_rows_are_paired_as_in_d4rl(load):
    data = load(LOG)
    np.testing.assert_array_equal(data.observations, LOG["observations"][KEPT], strict=True)
    np.testing.assert_array_equal(data.next_observations, LOG["observations"][np.add(KEPT, 1)])
    np.testing.assert_array_equal(data.actions, LOG["actions"][KEPT], strict=True)
    np.testing.assert_array_equal(data.rewards, LOG["rewards"][KEPT], strict=True)
    assert np.flatnonzero(data.masks == 0).tolist() == [9]
    assert np.flatnonzero(data.episode_ends).tolist() == [9, 18, 37]
    np.testing.assert_array_equal([data.action_low, data.action_high], [LOG["actions"].min(0), LOG["actions"].max(0)])


def test_with_next_observations_every_row_is_kept_and_states_are_stored_once(load):
    following = np.roll(LOG["observations"], -1, axis=0)
    following[[9, 19, 39]] = 7
    data = load({key: LOG[key] for key in LOG if key != "timeouts"} | {"next_observations": following})
    np.testing.assert_array_equal(data.observations, LOG["observations"])
    np.testing.assert_array_equal(data.next_observations, following)
    assert np.flatnonzero(data.episode_ends).tolist() == [9, 19, 39]
    assert len(data.states) == 43


def renamed(*names):
    return dict(zip(names, LOG.values(), strict=True))


WITHOUT_TIMEOUTS = {key: LOG[key] for key in LOG if key != "timeouts"}
SAME_DATA = {
    "float64": {key: array.astype(np.float64) for key, array in LOG.items()},
    "big-endian": {key: array.astype(">f4") for key, array in LOG.items()},
    "columns": {key: array.reshape(40, -1) for key, array in LOG.items()},
    "fortran order": {key: np.asfortranarray(array) for key, array in LOG.items()},
    "integer flags": LOG | {"terminals": LOG["terminals"].astype(np.int8)},
    "extra keys": LOG | {"infos/qpos": np.full((3, 2), np.nan), "metadata/name": np.array(b"x"), "qpos": np.zeros(40)},
    "short names": renamed("obs", "act", "rew", "done", "truncated"),
    "other names": renamed("States", "Action", "REWARD", "terminations", "Time Outs"),
    "episodes": WITHOUT_TIMEOUTS | {"episode": np.repeat([5, 2, 9], [10, 10, 20])},
    "masks": WITHOUT_TIMEOUTS | {"terminals": LOG["terminals"] | LOG["timeouts"], "masks": 1.0 - LOG["terminals"]},
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_the_same_data_in_another_form(load, form):
    assert load(SAME_DATA[form]).checksum() == load_transitions(LOG).checksum()


def test_fields_named_by_the_user(load):
    arrays = renamed("x", "torque", "gain", "fell", "timeouts")
    arrays["q"], arrays["v"] = np.split(arrays.pop("x"), [5], axis=1)
    columns = {"observations": ["q", "v"], "actions": "torque", "rewards": "gain", "terminals": "fell"}
    assert load(arrays, columns=columns).checksum() == load_transitions(LOG).checksum()


def spoiled(key, index, value):
    array = LOG[key].astype(np.float64)
    array[index] = value
    return LOG | {key: array}


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (spoiled("observations", (17, 3), np.nan), "observations holds NaN at row 17, column 3"),
        (spoiled("actions", (2, 1), -np.inf), "actions holds infinity at row 2, column 1"),
        (spoiled("rewards", 39, 1e300), "too large for float32, at row 39"),
        (spoiled("terminals", 4, np.nan), "terminals holds NaN at row 4"),
        (spoiled("timeouts", 4, 0.5), "timeouts must be 0 or 1, but row 4"),
        (LOG | {"rewards": LOG["rewards"][1:]}, "rewards has 39"),
        (LOG | {"rewards": LOG["actions"]}, "one value for each row"),
        (LOG | {"next_observations": LOG["actions"]}, r"next_observations has shape \(40, 2\)"),
        (LOG | {"observations": np.zeros((40, 3, 3))}, "vectors .* or uint8 images"),
        (LOG | {"actions": np.arange(40) % 3}, "discrete"),
        (LOG | {"actions": np.arange(40.0) % 3}, "discrete"),
        (LOG | {"episode": np.arange(40) % 2}, "not together"),
        ({key: LOG[key] for key in LOG if key != "actions"}, "has no actions. It has: .*rewards"),
        (spoiled("actions", 4, np.nan), "at row 4 .*where no episode ends"),
        ({key: LOG[key][:0] for key in LOG}, "no rows"),
        ({key: LOG[key][:1] for key in LOG}, "no transitions"),
    ],
)
def test_bad_data_is_refused_with_the_cause(load, arrays, cause):
    with pytest.raises(UserError, match=cause):
        load(arrays, skip_checks=["missing_values"])


def test_whole_numbers_are_quantities_once_bounds_are_given():
    data = load_transitions(LOG | {"actions": 1000 + 25 * np.arange(40)}, action_low=1000, action_high=2000)
    assert (data.actions[1].item(), data.action_high.item()) == (1025, 2000)


def test_bad_bounds(caplog):
    with pytest.raises(UserError, match="3 entries"):
        load_transitions(LOG, action_low=[0, 0, 0])
    with pytest.raises(UserError, match="is above the upper"):
        load_transitions(LOG, action_low=1, action_high=-1)
    load_transitions(LOG, action_low=-1, action_high=1)
    assert "Training clips them" in caplog.text


def test_broken_files(tmp_path):
    np.savez(tmp_path / "whole.npz", **LOG)
    np.savez(tmp_path / "objects.npz", **LOG | {"actions": LOG["actions"].astype(object)})
    contents = {
        "is empty": b"",
        "truncated or damaged .*zip": (tmp_path / "whole.npz").read_bytes()[:-200],
        "truncated or damaged .*truncated file": write_hdf5(tmp_path / "whole.h5", LOG).read_bytes()[:-200],
        "pickled Python objects": (tmp_path / "objects.npz").read_bytes(),
        "is a pickle": pickle.dumps(LOG),
        "not NPZ, HDF5, Parquet or text": bytes(range(256)),
    }
    for cause, content in contents.items():
        (tmp_path / "log").write_bytes(content)
        with pytest.raises(UserError, match=cause):
            load_transitions(tmp_path / "log")


def test_data_beyond_memory_is_refused_from_its_header(tmp_path):
    shapes = {key: (10**12, *array.shape[1:]) for key, array in LOG.items()}
    with h5py.File(tmp_path / "huge.h5", "w") as file, zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for key, shape in shapes.items():
            file.create_dataset(key, shape, np.float32, chunks=True)
            with archive.open(f"{key}.npy", "w") as entry:
                np.lib.format.write_array_header_1_0(entry, {"descr": "<f4", "fortran_order": False, "shape": shape})
    for name in ("huge.h5", "huge.npz"):
        with pytest.raises(UserError, match="GB of memory"):
            load_transitions(tmp_path / name)


@pytest.mark.parametrize("with_next", [False, True])
def test_loading_peaks_below_two_and_a_half_times_the_arrays(tmp_path, with_next):
    arrays = flat_log(rows=300_000)
    if with_next:
        arrays["next_observations"] = arrays["observations"][::-1]
    write_hdf5(tmp_path / "log.h5", arrays)
    tracemalloc.start()
    load_transitions(tmp_path / "log.h5")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2.5 * sum(array.nbytes for array in arrays.values())
