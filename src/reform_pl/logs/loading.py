"""The public way from a file, a folder or arrays to `Transitions`."""

import os
from collections.abc import Mapping
from pathlib import Path

import h5py
from numpy.typing import ArrayLike

from reform_pl.collection.datasets import read_origin
from reform_pl.data.transitions import Transitions
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.errors import UserError
from reform_pl.formats.csv_file import Decimal, read_csv
from reform_pl.formats.fields import Columns, match_fields
from reform_pl.formats.hdf5 import Hdf5File
from reform_pl.formats.minari_folder import read_minari
from reform_pl.formats.npz import NpzFile
from reform_pl.logs.episodes import InMemory, read_flat
from reform_pl.logs.ogbench_file import read_ogbench

# Files that people take for one of ours, by their first bytes.
_OTHER_FORMATS = {
    b"\x80": "is a pickle, which is never loaded because it can run code",
    b"\x93NUMPY": "holds a single array; np.savez stores several under their names",
    b"PAR1": "is a Parquet file",
    b"\x1f\x8b": "is compressed with gzip",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet",
}


def load_transitions(
    source: str | os.PathLike[str] | Mapping[str, ArrayLike],
    *,
    columns: Columns | None = None,
    action_low: ArrayLike | None = None,
    action_high: ArrayLike | None = None,
    decimal: Decimal | None = None,
    ogbench_id: str | None = None,
    task: int | None = None,
) -> Transitions:
    """Read and check an NPZ, HDF5 or CSV file, a Minari folder, or a mapping of arrays. See docs/own-data.md.

    `columns` names the keys of a field where they are not the usual ones. Action bounds default to the data's range.
    `decimal` settles a CSV file's decimal mark. OGBench's files hold no rewards: they get those of `task` (1 unless
    given) in the world that `ogbench_id`, or else the file itself, names.
    """
    bounds = (action_low, action_high)
    if isinstance(source, Mapping):
        return read_flat(InMemory(source), "The mapping", columns=columns, bounds=bounds)
    path = existing_path(Path(source))
    if path.is_dir() or (path.name == "main_data.hdf5" and path.with_name("metadata.json").exists()):
        return read_minari(path, bounds)
    arrays = open_arrays(path)
    if arrays is None:
        return read_flat(InMemory(read_csv(path, columns, decimal)), path, bounds=bounds)
    if ogbench_id or ("qpos" in arrays.headers and "rewards" not in match_fields(arrays.headers, columns)):
        return read_ogbench(path, OGBenchTask.parse(ogbench_id or _ogbench_name(path), task))
    return read_flat(arrays, path, columns=columns, bounds=bounds)


def existing_path(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not path.exists():
        raise UserError(f"There is no data at {path}. Check data.path.")
    if not os.access(path, os.R_OK):
        raise UserError(f"Cannot read {path}: permission denied.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def open_arrays(path: Path) -> NpzFile | Hdf5File | None:
    """Judged by content, since names are often wrong. None means that the file may be text."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK"):
        arrays = NpzFile(path)
        if arrays.headers:
            return arrays
        raise UserError(f"{path} holds no arrays. If it is a spreadsheet, save it as CSV; if a torch file, as NPZ.")
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return Hdf5File(path)
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise UserError(f"{path} {what}. Save the data as NPZ, HDF5 or CSV.")
    return None


def _ogbench_name(file: Path) -> str:
    if origin := read_origin(file):
        return origin["dataset"]
    if name := OGBenchTask.dataset_in(file.stem):
        return name
    raise UserError(
        f"{file} has no rewards. If it is an OGBench file, name its dataset, as in ogbench_id='cube-single-noisy-v0' "
        "(or env=cube-single-noisy on the command line)."
    )
