"""What `serve` has seen and commanded: an Arrow stream for each episode, which is whole wherever it was cut off.

A row is an observation, with the actions that led to it and what came of them.
"""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from reform_pl.data.formats.arrays import Frames, InMemory, Log, Notes
from reform_pl.data.schema import Naming
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, check_format_version
from reform_pl.utils.memory import Header

FORMAT_VERSION = 1
SUFFIX = ".arrows"
_KEY = b"reform_pl"


class Row(NamedTuple):
    time: float  # Seconds since 1970.
    state: np.ndarray  # [n], float32
    previous_actions: np.ndarray  # [steps, action_dim], float32; none in the first row, or in a verdict
    reward: float | None
    success: bool | None
    images: np.ndarray | None  # [height, width, channels of all cameras]


@dataclass(frozen=True)
class RecordingLayout:
    observations: Naming
    actions: Naming
    rate: float | None
    cameras: dict[str, list[Any]]  # Each one's height, width, channels and type.
    is_one_array: bool  # Whether the only camera is the observation itself, as in OGBench's visual data.

    def schema(self) -> pa.Schema:
        state, action = (sum(map(len, naming.values())) for naming in (self.observations, self.actions))
        columns = {
            "time": pa.float64(),
            "state": pa.list_(pa.float32(), state) if state else pa.null(),
            "previous_actions": pa.list_(pa.list_(pa.float32(), action)),
            "reward": pa.float32(),
            "success": pa.bool_(),
        }
        columns |= {f"camera{number}": pa.large_binary() for number in range(len(self.cameras))}
        return pa.schema(columns, {_KEY: json.dumps({"format_version": FORMAT_VERSION} | asdict(self))})


class RowEncoder:
    """One episode's bytes, a piece at a time."""

    def __init__(self, layout: RecordingLayout) -> None:
        self._layout, self._schema, self._sink = layout, layout.schema(), io.BytesIO()
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        self._writer = pa.ipc.new_stream(self._sink, self._schema, options=options)

    def encoded(self, rows: list[Row]) -> bytes:
        times, states, actions, rewards, successes, images = zip(*rows, strict=True)
        columns = [times, [one if one.size else None for one in states], [one.tolist() for one in actions]]
        columns, first = [*columns, rewards, successes], 0
        for *_, channels, kind in self._layout.cameras.values():
            columns.append([one[..., first : first + channels].astype(kind).tobytes() for one in images])
            first += channels
        self._writer.write_batch(pa.record_batch(columns, self._schema))
        content = self._sink.getvalue()
        self._sink.seek(0)
        self._sink.truncate()
        return content


def layout_of(path: Path) -> RecordingLayout:
    with _opened(path) as (_, reader):
        about = parsed_json((reader.schema.metadata or {}).get(_KEY, b"{}"), path)
    check_format_version(about, FORMAT_VERSION, path)
    del about["format_version"]
    return RecordingLayout(**about)


def read_served(path: Path) -> Log:
    layout, name = layout_of(path), str(path)
    episode = _Episode(path, layout)
    notes = Notes(entries=layout.observations | layout.actions, rate=layout.rate, rows={"weights": episode.weights})
    columns = {"observations": [*layout.observations, *layout.cameras], "actions": list(layout.actions)}
    return Log("a recording of serve", {name: episode}, pieces_are_episodes=True, notes={name: notes}, columns=columns)


class _Episode:
    """With a row for each action, and one more for the last observation."""

    def __init__(self, path: Path, layout: RecordingLayout) -> None:
        self._path, self._layout = path, layout
        batches = list(_batches(path, range(Row._fields.index("images"))))
        if not batches:
            raise UserError.damaged(path, "it has no whole row")
        table = pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
        counts = table["previous_actions"].value_lengths().to_numpy()[1:]
        self._seen = np.repeat(np.arange(len(table)), np.append(counts, 1))
        last_actions = np.cumsum(counts) - 1
        # The later actions of a chunk were not taken at the observation that they are read with.
        self.weights = (np.bincount(self._seen)[self._seen] * (np.diff(self._seen, prepend=-1) > 0)).astype(np.float32)

        actions = table["previous_actions"].flatten().flatten().to_numpy().reshape(counts.sum(), -1)
        arrays = _split(actions, layout.actions)
        if layout.observations:
            arrays |= _split(
                table["state"].flatten().to_numpy().reshape(len(table), -1)[self._seen], layout.observations
            )
        outcomes = {"success": table["success"].fill_null(False)}
        if table["reward"].null_count < len(table):
            outcomes["rewards"] = table["reward"].fill_null(0)
        for key, column in outcomes.items():
            values = column.to_numpy(zero_copy_only=False)[1:]
            arrays[key] = np.zeros(len(actions), values.dtype)
            np.add.at(arrays[key], last_actions, values)
        arrays["terminals"] = arrays["success"] & (np.arange(len(actions)) == len(actions) - 1)
        if table["success"].drop_null().to_pylist()[-1:] == [False]:
            arrays["failure"] = np.array(True)
        self._arrays, kind_of_header = InMemory(arrays), Header if layout.is_one_array else Frames
        self.headers = self._arrays.headers | {
            name: kind_of_header((len(self._seen), *shape), np.dtype(kind))
            for name, (*shape, kind) in layout.cameras.items()
        }

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._layout.cameras:
            return np.stack(list(self.frames(key, np.arange(len(self._seen)))))
        return self._arrays[key]

    def frames(self, key: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Of the rising `rows`."""
        *shape, kind = self._layout.cameras[key]
        column = Row._fields.index("images") + list(self._layout.cameras).index(key)
        cells = (cell for batch in _batches(self._path, [column]) for cell in batch.column(0))
        for cell, times in zip(cells, np.bincount(self._seen[rows]), strict=False):
            yield from [np.frombuffer(cell.as_py(), kind, math.prod(shape)).reshape(shape)] * times


def _split(vectors: np.ndarray, naming: Naming) -> dict[str, np.ndarray]:
    return dict(zip(naming, np.split(vectors, np.cumsum([len(one) for one in naming.values()])[:-1], 1), strict=True))


@contextmanager
def _opened(path: Path, columns: Any = None) -> Iterator[tuple[Any, Any]]:
    try:
        with pa.OSFile(str(path)) as file:
            yield file, pa.ipc.open_stream(file, options=pa.ipc.IpcReadOptions(included_fields=list(columns or ())))
    except (OSError, ValueError, pa.ArrowException) as error:
        raise UserError.damaged(path, error) from error


def _batches(path: Path, columns: Any) -> Iterator[pa.RecordBatch]:
    with _opened(path, columns) as (file, reader):
        try:
            yield from reader
        except (OSError, pa.ArrowInvalid):
            if file.tell() < file.size():  # Else it was killed in the midst of its last write.
                raise
