"""Parquet and JSON Lines, through Arrow."""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.formats.arrays import InMemory
from reform_pl.data.formats.csv_text import open_text
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header, require_bytes

MAGIC = b"PAR1"
_SAMPLE_ROWS = 64
_KEY, _KEY_BLOCK = re.compile(rb'"([^"\\]*)"\s*:'), 1 << 22


class ParquetFile:
    """A column is read each time that it is looked up. The fields of a struct are columns, as in `obs.speed`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        self._homes: dict[str, str] = {}
        with self._open() as file:
            ceilings.require_at_most(ceilings.COLUMNS, file.metadata.num_columns, "columns", path)
            sample = _head(file)
            for home, column in zip(sample.column_names, sample.columns, strict=True):
                ceilings.require_at_most(ceilings.NESTING, _nesting(column.type), "levels of nesting", path)
                for name, array in _columns(pa.table({home: column})).items():
                    self._homes[name] = home
                    self.headers[name] = Header((file.metadata.num_rows, *array.shape[1:]), array.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        return self.several([key])[0]

    def several(self, keys: Sequence[str], head: bool = False) -> list[np.ndarray]:
        arrays = []
        with self._open() as file:
            # Arrow's copy of each batch of columns is given up before the next is read.
            for batch in row_blocks(len(keys), 1 if head else self.headers[keys[0]].nbytes):
                homes = list(dict.fromkeys(self._homes[key] for key in keys[batch]))
                table = _flat(_head(file, homes) if head else file.read(homes))
                arrays += [as_array(table[key]) for key in keys[batch]]
        return arrays

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        with self._open() as file:
            for batch in file.iter_batches(_SAMPLE_ROWS, columns=[self._homes[key]]):
                yield as_array(_flat(pa.Table.from_batches([batch]))[key])

    @contextmanager
    def _open(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        try:
            with pyarrow.parquet.ParquetFile(self.path) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            if _lacks_footer(self.path):
                raise UserError(
                    f"{self.path} is unfinished: it has no footer, so its recording or its copy was interrupted."
                ) from error
            raise UserError.damaged(self.path, error) from error


def _lacks_footer(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        start = file.read(len(MAGIC))
        file.seek(-len(start), os.SEEK_END)
        return not start or (start == MAGIC and (file.tell() == 0 or file.read() != MAGIC))
    return False


def read_json_lines(path: Path, open_bytes: Callable[[], BinaryIO]) -> InMemory:
    """One object for each step: a line each, or all in one list. Or one object of columns."""
    try:
        with open_text(path, open_bytes) as file:
            text = file.read().strip().encode()
        ceilings.require_shallow(text, path)
        if text.startswith(b"["):
            text = "\n".join(map(json.dumps, json.loads(text))).encode()
        elif b"\n{" not in text.replace(b"\r", b"\n"):
            return InMemory(json.loads(text))
        _require_few_keys(text, path)
        return InMemory(_columns(pyarrow.json.read_json(pa.BufferReader(text))))
    except (pa.ArrowException, ValueError) as error:
        raise UserError(f"{path} cannot be read as JSON with one object for each step: {error}") from error


def _require_few_keys(text: bytes, path: Path) -> None:
    """Each becomes a column with a cell in every row, however few rows have it."""
    keys: set[bytes] = set()
    for start in range(0, len(text), _KEY_BLOCK):
        keys.update(_KEY.findall(text, start, start + _KEY_BLOCK))
        ceilings.require_at_most(ceilings.COLUMNS, len(keys), "columns", path)
    require_bytes(16 * len(keys) * text.count(b"\n{"), path)


def _nesting(kind: pa.DataType) -> int:
    level, depth = [kind], 0
    while level := [one.field(place).type for one in level for place in range(one.num_fields)]:
        depth += 1
    return depth


def as_array(column: pa.ChunkedArray | pa.Array) -> np.ndarray:
    """[rows, ...], with NaN for what is missing. Lists of unequal lengths stay objects."""
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.cast(column.type.storage_type)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_null(column.type) or (pa.types.is_boolean(column.type) and column.null_count):
        column = column.cast(pa.float32())
    if not isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return np.require(column.to_numpy(zero_copy_only=False), requirements="W")
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    width, present = int(lengths.max(initial=0)), lengths > 0
    values = as_array(pc.list_flatten(column))
    if (lengths[present] != width).any() or values.dtype == object:
        return np.empty(len(column), object)
    values = values.reshape(int(present.sum()), width, *values.shape[1:])
    if present.all():
        return values
    filled = np.full((len(column), *values.shape[1:]), np.nan)
    filled[present] = values
    return filled


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(column.type) for column in table.columns):
        table = table.flatten()
    return table


def _columns(table: pa.Table) -> dict[str, np.ndarray]:
    flat = _flat(table)
    return {name: as_array(column) for name, column in zip(flat.column_names, flat.columns, strict=True)}


def _head(file: pyarrow.parquet.ParquetFile, columns: list[str] | None = None) -> pa.Table:
    batch = next(file.iter_batches(_SAMPLE_ROWS, columns=columns), None)
    return file.schema_arrow.empty_table() if batch is None else pa.Table.from_batches([batch])
