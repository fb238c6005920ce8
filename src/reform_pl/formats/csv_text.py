"""Finding the table in a text file, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO, TextIO

from reform_pl.errors import UserError
from reform_pl.formats.fields import Columns, match_fields, named_by_user
from reform_pl.support import ceilings

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200
_LETTER = re.compile(r"[^\W\d_eE]")  # Other than an exponent's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@dataclass(frozen=True)
class Layout:
    header: list[str]
    header_line: int  # Counting from 1.
    delimiter: str

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in reversed(list(enumerate(self.header)))}


def open_text(path: Path, open_bytes: Callable[[], BinaryIO]) -> TextIO:
    # Numbers are ASCII in every code page, so a wrong guess can only garble a name, and a needed name is then reported.
    return io.TextIOWrapper(open_bytes(), _encoding(path, open_bytes), errors="replace", newline="")


def _encoding(path: Path, open_bytes: Callable[[], BinaryIO]) -> str:
    with open_bytes() as file:
        start = file.read(1 << 16)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise UserError(f"{path} is not NPZ, HDF5, Parquet or text, or its start is damaged. Save it as one of those.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def find_layout(file: TextIO, columns: Columns | None, path: Path) -> Layout | None:
    """The line and delimiter that name the most fields; titles and notes above it are passed over."""
    best = max(_candidates(file, path), key=lambda layout: _likeness(layout, columns), default=None)
    file.seek(0)
    return best


def _candidates(file: TextIO, path: Path) -> Iterator[Layout]:
    for number, line in enumerate(islice(file, _HEADER_WITHIN), start=1):
        for delimiter in _DELIMITERS if _LETTER.search(line) else ():
            cells = _split(line, delimiter)
            if delimiter == _DELIMITERS[0] or number == 1:  # Others may split a cell that holds a long list.
                ceilings.require_at_most(ceilings.COLUMNS, len(cells), "columns", path)
            if len(cells) <= ceilings.COLUMNS:
                yield Layout([name.strip() for name in cells], number, delimiter)


def _likeness(layout: Layout, columns: Columns | None) -> tuple[int, int, bool, int]:
    fields = match_fields(layout.header if named_by_user(columns) else filter(_LETTER.search, layout.header), columns)
    # Prose splits at spaces too, so spaces lose ties.
    return len(fields), sum(map(len, fields.values())), layout.delimiter != " ", len(layout.header)


def _split(line: str, delimiter: str) -> list[str]:
    try:  # NumPy writes its header as a comment.
        return next(csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
