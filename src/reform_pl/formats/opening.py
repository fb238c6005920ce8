"""Which reader a path or an object needs. Files are judged by their content, since names are often wrong."""

import glob
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from reform_pl.errors import UserError
from reform_pl.formats import experience, zarr_store
from reform_pl.formats.arrays import Arrays, InMemory, Log
from reform_pl.formats.csv_file import Decimal, read_csv
from reform_pl.formats.csv_text import find_layout, open_text
from reform_pl.formats.fields import Columns, match_fields
from reform_pl.formats.grouped import read_d3rlpy, read_groups
from reform_pl.formats.hdf5 import Hdf5File
from reform_pl.formats.lerobot import is_lerobot, read_lerobot
from reform_pl.formats.minari_folder import is_minari, read_minari
from reform_pl.formats.npz import NpzFile
from reform_pl.formats.tables import ParquetFile, read_json_lines
from reform_pl.formats.xlsx import sheets_as_csv
from reform_pl.support.memory import require_bytes

# What is taken from a folder.
_SUFFIXES = (".csv", ".tsv", ".gz", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".npz", ".h5", ".hdf5")
# Files that people take for one of ours, by their first bytes.
_OTHER_FORMATS = {
    b"\x80": "is a pickle, which is never loaded because it can run code",
    b"\x93NUMPY": "holds a single array; np.savez stores several under their names",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet in Excel's old format",
}


def open_log(source: Any, columns: Columns | None = None, decimal: Decimal | None = None) -> Log:
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source).expanduser().absolute(), columns, decimal)
    if _is_table(source):
        return Log("arrays", {"The data": InMemory(source)})
    if not isinstance(source, Sequence) or not source or not all(map(_is_table, source)):
        raise UserError("Give a path, a mapping of arrays, a DataFrame, or a list that has one for each episode.")
    pieces: dict[str, Arrays] = {f"Episode {number}": InMemory(episode) for number, episode in enumerate(source)}
    return Log("a list of episodes", pieces, pieces_are_episodes=True)


def existing_path(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not path.exists():
        raise UserError(f"There is no data at {path}. Check data.path.")
    if not os.access(path, os.R_OK):
        raise UserError(f"Cannot read {path}: permission denied.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def matching_paths(pattern: Path) -> list[Path]:
    """The path itself if it exists; else whatever it matches as a glob."""
    if pattern.exists():
        return [pattern]
    return _in_natural_order([Path(match) for match in glob.glob(str(pattern), recursive=True)])  # noqa: PTH207


def _is_table(source: Any) -> bool:
    return isinstance(source, Mapping) or (hasattr(source, "columns") and hasattr(source, "items"))


def _in_natural_order(paths: list[Path]) -> list[Path]:
    """episode_2 before episode_10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def _open_path(path: Path, columns: Columns | None, decimal: Decimal | None) -> Log:
    if not path.exists() and (matches := matching_paths(path)):
        return _joined([_open_path(match, columns, decimal) for match in matches])
    if is_minari(existing_path(path)):
        return read_minari(path)
    if path.is_file():
        return _open_file(path, columns, decimal)
    if is_lerobot(path):
        return read_lerobot(path)
    if any((path / marker).exists() for marker in zarr_store.MARKERS):
        return Log("Zarr", {str(path): zarr_store.ZarrStore(path)})
    # Without hidden files, and those by which Excel marks a workbook as open.
    files = _in_natural_order([file for file in path.glob("[!.~]*") if file.suffix.lower() in _SUFFIXES])
    if len(kinds := sorted({file.suffix.lower() for file in files})) != 1:
        found = (
            f"files of several kinds ({', '.join(kinds)})" if kinds else "no log, and is no Minari or LeRobot dataset"
        )
        raise UserError(f"{path} holds {found}. Name one file, or several with a pattern such as FOLDER/*/*.csv.")
    return _joined([_open_file(existing_path(file), columns, decimal) for file in files])


def _joined(logs: list[Log]) -> Log:
    return replace(
        logs[0],
        layout=f"{len(logs)} files: {logs[0].layout}" if len(logs) > 1 else logs[0].layout,
        pieces={name: piece for log in logs for name, piece in log.pieces.items()},
        pieces_are_episodes=all(log.pieces_are_episodes for log in logs),
    )


def _open_file(path: Path, columns: Columns | None, decimal: Decimal | None) -> Log:
    with path.open("rb") as file:
        start = file.read(8)
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise UserError(f"{path} {what}. Save the data as NPZ, HDF5, Parquet or CSV.")
    if start.startswith(b"PK"):
        return _open_archive(path, columns, decimal)
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        arrays = Hdf5File(path)
        return read_groups(arrays, path) or read_d3rlpy(arrays, path) or Log("HDF5", {str(path): arrays})
    if start.startswith(b"PAR1"):
        return Log("Parquet", {str(path): ParquetFile(path)})
    open_bytes: Callable[[], Any] = partial(gzip.open if start.startswith(b"\x1f\x8b") else open, path, "rb")
    try:
        return _open_text(path, open_bytes, columns, decimal)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise UserError.damaged(path, error) from error


def _open_text(path: Path, open_bytes: Callable[[], Any], columns: Columns | None, decimal: Decimal | None) -> Log:
    with open_bytes() as file:
        sample, packed = file.read(1 << 22), getattr(file, "fileobj", file).tell()
    # Parsing peaks at nearly three times the size of the text.
    require_bytes(3 * path.stat().st_size * len(sample) // max(1, packed), path)
    with open_text(path, open_bytes) as text:
        is_json = re.match(r'\s*(\[\s*)?\{\s*"', text.read(1000))
    if is_json:
        return Log("JSON", {str(path): read_json_lines(path, open_bytes)})
    return Log("CSV", {str(path): read_csv(path, open_bytes, columns, decimal)})


def _open_archive(path: Path, columns: Columns | None, decimal: Decimal | None) -> Log:
    if (arrays := NpzFile(path)).headers:
        if experience.VERSION_KEY in arrays:
            experience.check_version(arrays)
            return Log("a run's experience", {str(path): arrays}, pieces_are_episodes=True)
        return Log("NPZ", {str(path): arrays})
    with zipfile.ZipFile(path) as archive:
        entries = set(archive.namelist())
    if entries & set(zarr_store.MARKERS):
        return Log("Zarr", {str(path): zarr_store.ZarrStore(path)})
    if "xl/workbook.xml" not in entries:
        raise UserError(f"{path} holds no arrays. If it is a torch file, save it as NPZ; if a zipped log, unpack it.")
    sheets = {Path(f"{path}, sheet {title}"): partial(io.BytesIO, text) for title, text in sheets_as_csv(path).items()}
    if not sheets:
        raise UserError(f"{path} has only empty sheets.")
    logs = [name for name, sheet in sheets.items() if _has_actions(name, sheet, columns)] or list(sheets)[:1]
    return Log("Excel", {str(name): read_csv(name, sheets[name], columns, decimal) for name in logs})


def _has_actions(name: Path, open_bytes: Callable[[], Any], columns: Columns | None) -> bool:
    with open_text(name, open_bytes) as text:
        layout = find_layout(text, columns)
    return layout is not None and {"observations", "actions"} <= match_fields(layout.header, columns).keys()
