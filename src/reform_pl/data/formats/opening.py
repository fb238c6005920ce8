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
from typing import Any, BinaryIO

import h5py

from reform_pl.data.formats import experience, ros_bag, served, zarr_store
from reform_pl.data.formats.arrays import Arrays, Fault, InMemory, Log
from reform_pl.data.formats.csv_file import read_csv
from reform_pl.data.formats.csv_text import find_layout, open_text
from reform_pl.data.formats.fields import Columns, match_fields
from reform_pl.data.formats.hdf5 import Hdf5File, read_d3rlpy, read_groups, read_imitation
from reform_pl.data.formats.images import with_images
from reform_pl.data.formats.lerobot import is_lerobot, read_lerobot
from reform_pl.data.formats.minari_folder import is_minari, read_minari
from reform_pl.data.formats.npz import NpzFile
from reform_pl.data.formats.pairing import at_command_rate
from reform_pl.data.formats.ros import read_bag
from reform_pl.data.formats.tables import ParquetFile, read_json_lines
from reform_pl.data.formats.xlsx import sheets_as_csv
from reform_pl.data.log_options import LogOptions
from reform_pl.storage.files import existing_path
from reform_pl.utils import ceilings
from reform_pl.utils.errors import LFS_POINTER, UserError
from reform_pl.utils.memory import require_bytes

# What is taken from a folder.
_SUFFIXES: tuple[str, ...] = (".csv", ".tsv", ".gz", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".npz", ".h5", ".hdf5")
_SUFFIXES += (*ros_bag.MAGIC.values(), ".active", served.SUFFIX)
_PARSING_PEAK = 3  # Times the size of the text.
_RLDS = (
    "is RLDS, in TFRecord shards, which only TensorFlow reads. Load it with tensorflow_datasets, and save each "
    "episode's steps as an NPZ file under RLDS's names: observation, action, reward, is_first, is_last, is_terminal."
)
# Files that people take for one of ours, by their first bytes.
_OTHER_FORMATS = {
    b"\x80": "is a pickle, which is never loaded because it can run code",
    b"\x93NUMPY": "holds a single array; np.savez stores several under their names",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet in Excel's old format",
}


class SplitBag(list[Path]):
    """The files of one recording, which the user has listed one by one."""


def with_split_bags(sources: Sequence[Any]) -> list[Any]:
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return list(sources)
    groups = ros_bag.recordings([Path(source).expanduser().absolute() for source in sources])
    return [SplitBag(group) if len(group) > 1 else group[0] for group in groups]


def open_log(source: Any, options: LogOptions) -> Log:
    if isinstance(source, SplitBag):
        return read_bag(source, options)
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source).expanduser().absolute(), options)
    if _is_table(source):
        return _completed(Log("arrays", {"The data": InMemory(source)}), Path(), options)
    if not isinstance(source, Sequence) or not source or not all(map(_is_table, source)):
        raise UserError("Give a path, a mapping of arrays, a DataFrame, or a list that has one for each episode.")
    pieces: dict[str, Arrays] = {f"Episode {number}": InMemory(episode) for number, episode in enumerate(source)}
    return _completed(Log("a list of episodes", pieces, pieces_are_episodes=True), Path(), options)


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


def _open_path(path: Path, options: LogOptions) -> Log:
    if not path.exists() and (matches := matching_paths(path)):
        return _joined(matches, options)
    if is_minari(existing_path(path)):
        return read_minari(path)
    if path.is_file():
        return _open_file(path, options)
    if is_lerobot(path):
        return read_lerobot(path, options.checks)
    if ros_bag.is_ros2_folder(path):
        return read_bag([path], options)
    if any((path / marker).exists() for marker in zarr_store.MARKERS):
        return _completed(zarr_store.read_zarr(path), path.parent, options)
    # Without hidden files, and those by which Excel marks a workbook as open.
    members = _in_natural_order(list(path.glob("[!.~]*")))
    files = [file for file in members if file.suffix.lower() in _SUFFIXES and file.is_file()]
    files = files or [folder for folder in members if ros_bag.is_ros2_folder(folder)]
    if not files and any(next(path.glob(f"{'*/' * depth}*.tfrecord*"), None) for depth in range(3)):
        raise UserError(f"{path} {_RLDS}")
    if len(kinds := sorted({file.suffix.lower() * file.is_file() for file in files})) != 1:
        found = f"files of several kinds ({', '.join(kinds)})" if kinds else "no log, dataset or bag"
        raise UserError(f"{path} holds {found}. Name one file, or several with a pattern such as FOLDER/*/*.csv.")
    return _joined(files, options)


def _joined(paths: list[Path], options: LogOptions) -> Log:
    """One that cannot be opened is a fault, since the user may be leaving it out."""
    logs, faults = [], []
    for group in ros_bag.recordings(paths):
        try:
            logs.append(read_bag(group, options) if len(group) > 1 else _open_path(group[0], options))
        except UserError as error:
            faults.append(Fault(error, group[0]))
    if not logs:
        raise faults[0]
    return replace(
        logs[0],
        layout=f"{len(logs)} files: {logs[0].layout}" if len(logs) > 1 else logs[0].layout,
        pieces={name: piece for log in logs for name, piece in log.pieces.items()},
        pieces_are_episodes=all(log.pieces_are_episodes for log in logs),
        notes={name: notes for log in logs for name, notes in log.notes.items()},
        faults=faults + [fault for log in logs for fault in log.faults],
    )


def _completed(log: Log, folder: Path, options: LogOptions) -> Log:
    """With what any layout may need: one rate, and its encoded images as cameras."""
    for name, piece in log.pieces.items():
        notes = log.notes_on(name)
        ceilings.require_at_most(ceilings.COLUMNS, len(piece.headers), "columns", name)
        if isinstance(piece, InMemory | ParquetFile):
            piece = at_command_rate(piece, name, options, notes)
        log.pieces[name] = with_images(piece, folder, notes)
    return log


def _open_file(path: Path, options: LogOptions) -> Log:
    with path.open("rb") as file:
        start = file.read(len(LFS_POINTER))
    if start == LFS_POINTER:
        raise UserError.damaged(path, "a pointer")
    if ".tfrecord" in path.name:
        raise UserError(f"{path} {_RLDS}")
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise UserError(f"{path} {what}. Save the data as NPZ, HDF5, Parquet or CSV.")
    if start.startswith(tuple(ros_bag.MAGIC)):
        return read_bag([path], options)
    if path.suffix == served.SUFFIX:
        return served.read_served(path)
    return _completed(_open_arrays(path, start, options), path.parent, options)


def _open_arrays(path: Path, start: bytes, options: LogOptions) -> Log:
    if start.startswith(b"PK"):
        return _open_archive(path, options)
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        arrays = Hdf5File(path)
        return read_groups(arrays, path) or read_d3rlpy(arrays, path) or Log("HDF5", {str(path): arrays})
    if start.startswith(b"PAR1"):
        return Log("Parquet", {str(path): ParquetFile(path)})
    open_bytes: Callable[[], Any] = partial(gzip.open if start.startswith(b"\x1f\x8b") else open, path, "rb")
    try:
        return _open_text(path, open_bytes, options)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise UserError.damaged(path, error) from error


def _open_text(path: Path, open_bytes: Callable[[], Any], options: LogOptions) -> Log:
    with open_text(path, open_bytes) as text:
        is_json = re.match(r'\s*(\[\s*)*(\{\s*"|\[\s*\[)', text.read(1000))
    with open_bytes() as file:
        _require_within_limits(path, file, has_lines=not is_json)
    if is_json:
        return Log("JSON", {str(path): read_json_lines(path, open_bytes)})
    return read_csv(path, open_bytes, options.columns, options.decimal)


def _require_within_limits(path: Path, file: BinaryIO, has_lines: bool) -> None:
    """One pass that holds a block at a time, and stops at the first limit. A gzip does not say what it expands to."""
    size = line = 0
    require_bytes(_PARSING_PEAK * path.stat().st_size, path)
    while block := file.read(1 << 22):
        size, end = size + len(block), max(block.rfind(b"\n"), block.rfind(b"\r"))
        line = line + len(block) if end < 0 else len(block) - end
        ceilings.require_at_most(ceilings.LINE_BYTES, line * has_lines, "bytes or more in one line", path)
        if isinstance(file, gzip.GzipFile) and file.fileobj:
            ceilings.require_modest_expansion(size, file.fileobj.tell(), path)
            require_bytes(_PARSING_PEAK * size, path)


def _open_archive(path: Path, options: LogOptions) -> Log:
    if (arrays := NpzFile(path)).headers:
        if experience.VERSION_KEY in arrays:
            experience.check_version(arrays)
            return Log("a run's experience", {str(path): arrays}, pieces_are_episodes=True)
        return read_imitation(arrays, path) or Log("NPZ", {str(path): arrays})
    with zipfile.ZipFile(path) as archive:
        entries = set(archive.namelist())
    if entries & set(zarr_store.MARKERS):
        return zarr_store.read_zarr(path)
    if "xl/workbook.xml" not in entries:
        raise UserError(f"{path} holds no arrays. If it is a torch file, save it as NPZ; if a zipped log, unpack it.")
    sheets = {Path(f"{path}, sheet {title}"): partial(io.BytesIO, text) for title, text in sheets_as_csv(path).items()}
    if not sheets:
        raise UserError(f"{path} has only empty sheets.")
    names = [name for name, sheet in sheets.items() if _has_actions(name, sheet, options.columns)] or list(sheets)[:1]
    book = Log("Excel", {})
    for sheet in (read_csv(name, sheets[name], options.columns, options.decimal) for name in names):
        book.pieces |= sheet.pieces
        book.notes |= sheet.notes
    return book


def _has_actions(name: Path, open_bytes: Callable[[], Any], columns: Columns | None) -> bool:
    with open_text(name, open_bytes) as text:
        layout = find_layout(text, columns, name)
    return layout is not None and {"observations", "actions"} <= match_fields(layout.header, columns).keys()
