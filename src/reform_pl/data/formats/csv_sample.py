"""What the first rows of a CSV file show: a row of units, and what the columns that no field wants are."""

import csv
import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TextIO

from reform_pl.data.formats.csv_text import Layout
from reform_pl.data.log_checks import Check, Checks
from reform_pl.utils.errors import abridged

_ROWS = 200
_DECIMAL = re.compile(r"\d[.,]\d")
_VALUE = re.compile(
    r"[-+\N{MINUS SIGN}]?([\d.,]*\d[\d.,]*(e[-+]?\d+)?|nan|inf)|true|false|n/?a|null|none"
    r"|(array|tensor)?[\[(]+\s*(np\.|[-+\d.e]+[\s,\]]).*",
    re.IGNORECASE | re.DOTALL,
)


def sample_cells(file: TextIO, layout: Layout) -> dict[str, list[str]]:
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
    return any(map(_VALUE.fullmatch, cells))


def below_units(path: Path, layout: Layout, sample: dict[str, list[str]], vectors: list[str]) -> Layout:
    """If most columns of numbers have a word in their first row, that row counts as part of the header."""
    first = [sample[name][0] for name in vectors if holds_numbers(sample[name][1:]) and sample[name][0]]
    if 2 * sum(not (holds_numbers([cell]) or _DECIMAL.search(cell)) for cell in first) <= len(first):
        return layout
    units = abridged(list(dict.fromkeys(first)))
    Checks().repaired(Check.UNIT_ROWS, f"{path}: line {layout.header_line + 1} is skipped as a row of units ({units}).")
    return replace(layout, header_line=layout.header_line + 1)
