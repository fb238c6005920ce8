"""Finding the table in a text file, however it was saved: its header, and what its first rows show."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO, TextIO

import charset_normalizer

from reform_pl.data.formats.fields import Columns, match_fields, named_by_user
from reform_pl.data.log_checks import Check, Checks
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError, abridged

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200
_LETTER = re.compile(r"[^\W\d_eE]")  # Other than an exponent's.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]
_NOT_ASCII = bytes(range(128, 256))
_ROWS = 200
_DECIMAL = re.compile(r"\d[.,]\d")
# What people, pandas and spreadsheets write where there is no number.
NO_VALUE = re.compile(r"|n/?a|n\.a\.|<na>|null|none|-+|\?|\N{EN DASH}|\N{EM DASH}|#(n/?a|nv|[\w/]+[!?])", re.IGNORECASE)
_GROUPED = re.compile(r"\s*[-+\N{MINUS SIGN}]?[1-9]\d{0,2}([ \xa0\u2009\u202f'\u2019]\d{3})+([.,]\d*)?\s*")
_VALUE = re.compile(
    r"[-+\N{MINUS SIGN}]?([\d.,]*\d[\d.,]*(e[-+]?\d+)?|nan|inf)|true|false"
    r"|(array|tensor)?[\[(]+\s*(np\.|[-+\d.e]+[\s,\]]).*",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True)
class CsvLayout:
    header: list[str]
    header_line: int  # Counting from 1.
    delimiter: str

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in reversed(list(enumerate(self.header)))}


def open_text(path: Path, open_bytes: Callable[[], BinaryIO]) -> TextIO:
    with open_bytes() as file:
        start = file.read(1 << 16)
        start = start[: len(start.rstrip(_NOT_ASCII)) // 2 * 2] if file.read(1) else start  # Whole characters.
    # Numbers are ASCII in every code page, so a wrong guess can only garble a name, and a needed name is then reported.
    if not (found := charset_normalizer.from_bytes(start, cp_isolation=_ENCODINGS).best()) or "\0" in str(found):
        raise UserError(f"{path} is not NPZ, HDF5, Parquet or text, or its start is damaged. Save it as one of those.")
    encoding = "utf-8-sig" if found.encoding == "utf_8" else found.encoding
    return io.TextIOWrapper(open_bytes(), encoding, errors="replace", newline="")


def find_layout(file: TextIO, columns: Columns | None, path: Path) -> CsvLayout | None:
    """The line and delimiter that name the most fields; titles and notes above it are passed over."""
    best = max(_candidates(file, path), key=lambda layout: _likeness(layout, columns), default=None)
    file.seek(0)
    return best


def _candidates(file: TextIO, path: Path) -> Iterator[CsvLayout]:
    for number, line in enumerate(islice(file, _HEADER_WITHIN), start=1):
        for delimiter in _DELIMITERS if _LETTER.search(line) else ():
            cells = _split(line, delimiter)
            if delimiter == _DELIMITERS[0] or number == 1:  # Others may split a cell that holds a long list.
                ceilings.require_at_most(ceilings.COLUMNS, len(cells), "columns", path)
            if len(cells) <= ceilings.COLUMNS:
                yield CsvLayout([name.strip() for name in cells], number, delimiter)


def _likeness(layout: CsvLayout, columns: Columns | None) -> tuple[int, int, bool, int]:
    fields = match_fields(layout.header if named_by_user(columns) else filter(_LETTER.search, layout.header), columns)
    # Prose splits at spaces too, so spaces lose ties.
    return len(fields), sum(map(len, fields.values())), layout.delimiter != " ", len(layout.header)


def _split(line: str, delimiter: str) -> list[str]:
    try:  # NumPy writes its header as a comment.
        return next(csv.reader([line.removeprefix("#")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def sample_cells(file: TextIO, layout: CsvLayout) -> dict[str, list[str]]:
    """The first cells of each column."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows += islice(
            csv.reader(islice(file, layout.header_line, None), delimiter=layout.delimiter, skipinitialspace=True), _ROWS
        )
    file.seek(0)
    return {
        name: [row[place].strip() if place < len(row) else "" for row in rows]
        for place, name in enumerate(layout.header)
    }


def holds_numbers(cells: list[str]) -> bool:
    return any(_VALUE.fullmatch(without_spaces(cell)) for cell in cells)


def without_spaces(cell: str) -> str:
    """1 199,87 and 1'199.87, without what stands between their thousands."""
    return re.sub(r"[\s'\u2019]", "", cell) if _GROUPED.fullmatch(cell) else cell


def below_units(path: Path, layout: CsvLayout, sample: dict[str, list[str]], vectors: list[str]) -> CsvLayout:
    """If most columns of numbers have a word in their first row, that row counts as part of the header."""
    first = [sample[name][0] for name in vectors if holds_numbers(sample[name][1:]) and sample[name][0]]
    first = [cell for cell in first if not NO_VALUE.fullmatch(cell)]
    if 2 * sum(not (holds_numbers([cell]) or _DECIMAL.search(cell)) for cell in first) <= len(first):
        return layout
    units = abridged(list(dict.fromkeys(first)))
    Checks().repaired(Check.UNIT_ROWS, f"{path}: line {layout.header_line + 1} is skipped as a row of units ({units}).")
    return replace(layout, header_line=layout.header_line + 1)
