"""Parquet and JSON Lines, through Arrow."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet

from reform_pl.errors import UserError
from reform_pl.formats.arrays import InMemory
from reform_pl.formats.csv_text import open_text
from reform_pl.support.memory import Header

MAGIC = b"PAR1"
_SAMPLE_ROWS = 64


class ParquetFile:
    """A column is read each time that it is looked up. The fields of a struct are columns, as in `obs.speed`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        self._homes: dict[str, str] = {}
        with self._open() as file:
            sample = pa.Table.from_batches(_first(file.iter_batches(_SAMPLE_ROWS)), file.schema_arrow)
            for home in sample.column_names:
                for name, array in _columns(sample.select([home])).items():
                    self._homes[name] = home
                    self.headers[name] = Header((file.metadata.num_rows, *array.shape[1:]), array.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        with self._open() as file:
            return as_array(_flat(file.read([self._homes[key]]))[key])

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
            text = file.read().strip()
        if text.startswith("["):
            text = "\n".join(map(json.dumps, json.loads(text)))
        elif "\n{" not in text.replace("\r", "\n"):
            return InMemory(json.loads(text))
        return InMemory(_columns(pyarrow.json.read_json(pa.BufferReader(text.encode()))))
    except (pa.ArrowException, ValueError) as error:
        raise UserError(f"{path} cannot be read as JSON with one object for each step: {error}") from error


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


def _first(batches: Iterator[pa.RecordBatch]) -> list[pa.RecordBatch]:
    return [batch] if (batch := next(batches, None)) is not None else []
