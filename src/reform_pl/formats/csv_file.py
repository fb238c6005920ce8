"""CSV files: cells to numbers, with the line and column of whatever is not one."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, TextIO

import numpy as np

from reform_pl.errors import UserError
from reform_pl.formats.csv_text import Layout, find_layout, open_text
from reform_pl.formats.fields import FLAGS, VECTORS, Columns, locate_fields
from reform_pl.support.memory import Header, require_memory

Decimal = Literal["point", "comma"]

_CHUNK_CELLS = 50_000
_FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0)
_FLAG_WORDS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_csv(path: Path, columns: Columns | None = None, decimal: Decimal | None = None) -> dict[str, np.ndarray]:
    """The fields of the table, under their standard names."""
    with open_text(path) as file:
        layout = find_layout(file, columns)
        if layout is None:
            raise UserError(f"{path} has no header line. It needs one, such as obs_0,obs_1,action_0,reward,terminal.")
        fields = locate_fields([name for name in layout.header if name], columns, path)
        _require_memory(path, file, layout, sum(map(len, fields.values())))
        numbers = _Numbers(path, layout, decimal)
        chunks: dict[str, list[np.ndarray]] = {field: [] for field in fields}
        for lines, cells in _chunks(path, file, layout):
            for field, names in fields.items():
                parts = [numbers.read(field, name, cells[layout.header.index(name)], lines) for name in names]
                chunks[field].append(np.stack(parts, axis=1) if field in VECTORS else parts[0])
    if not chunks["actions"]:
        raise UserError(f"{path} is empty below its header.")
    numbers.check_decimal_mark()
    return {field: np.concatenate(chunks.pop(field)) for field in fields}


def _require_memory(path: Path, file: TextIO, layout: Layout, width: int) -> None:
    sample = "".join(islice(file, layout.header_line, layout.header_line + 100))
    file.seek(0)
    rows = path.stat().st_size * 100 // max(100, len(sample.encode(file.encoding, "replace")))
    require_memory([Header((rows, width), np.dtype(np.float32))], path)


def _chunks(path: Path, file: TextIO, layout: Layout) -> Iterator[tuple[list[int], list[Sequence[str]]]]:
    """Line numbers and the cells of those lines by column, some thousand cells at a time."""
    width = max(index for index, name in enumerate(layout.header) if name) + 1
    reader = csv.reader(islice(file, layout.header_line, None), delimiter=layout.delimiter, skipinitialspace=True)
    lines: list[int] = []
    rows: list[list[str]] = []
    try:
        for row in reader:
            line = layout.header_line + reader.line_num
            if not "".join(row).strip(" \t\xa0\x1a"):
                continue
            if len(row) < width or any(cell.strip() for cell in row[len(layout.header) :]):
                hint = "The file may be truncated." if len(row) < width else "Is a decimal comma left unquoted?"
                raise UserError(f"{path}, line {line}: {len(row)} cells, where the header has {width}. {hint}")
            lines.append(line)
            rows.append(row)
            if len(rows) * width >= _CHUNK_CELLS:
                yield lines, list(zip(*rows, strict=False))
                lines, rows = [], []
    except csv.Error as error:
        raise UserError(
            f"{path}, line {layout.header_line + reader.line_num}: {error}. Is a quote left open?"
        ) from None
    if rows:
        yield lines, list(zip(*rows, strict=False))


class _Numbers:
    """Reads columns, and keeps track of the decimal marks that it has met."""

    def __init__(self, path: Path, layout: Layout, decimal: Decimal | None) -> None:
        self.path = path
        self.decimal = decimal
        self.first_with: dict[str, str] = {}
        # Semicolons separate cells where the comma is the decimal mark.
        self.comma_is_decimal = layout.delimiter == ";"
        self.episode_numbers: dict[str, int] = {}

    def read(self, field: str, name: str, cells: Sequence[str], lines: list[int]) -> np.ndarray:
        def place(row: int) -> str:
            return f"line {lines[row]}, column {name}"

        if field == "episodes":
            return np.array([self._episode(cell.strip(), place(row)) for row, cell in enumerate(cells)], np.int32)
        text = "".join(cells)
        for mark in ".,":
            if mark in text and mark not in self.first_with:
                row = next(row for row, cell in enumerate(cells) if mark in cell)
                self.first_with[mark] = f"{cells[row].strip()!r} ({place(row)})"
        if "," in text and not self.comma_is_decimal:
            self.comma_is_decimal = any("," in c and not _MAY_BE_THOUSANDS.fullmatch(c.strip()) for c in cells)
        if self.decimal == "comma":
            cleaned: Sequence[str] = [_ungrouped(cell, ".").replace(",", ".") for cell in cells]
        elif "," in text:
            cleaned = [_ungrouped(cell, ",") if self.decimal else cell.replace(",", ".") for cell in cells]
        else:
            cleaned = cells
        try:
            values = np.array(cleaned, dtype=np.float64)
        except ValueError:
            values = np.array([self._cell(field, cleaned[row], cells[row], place(row)) for row in range(len(cells))])
        if (bad := np.flatnonzero(~(np.abs(values) <= np.finfo(np.float32).max))).size:
            what = "NaN" if np.isnan(values[bad[0]]) else "infinity"
            raise UserError(
                f"{self.path}, {place(bad[0])}: {field} holds {what}. Repair the value or drop its episode."
            )
        if field in FLAGS and (bad := np.flatnonzero((values != 0) & (values != 1))).size:
            raise UserError(f"{self.path}, {place(bad[0])}: {cells[bad[0]]!r} should be 0, 1, true or false.")
        return values == 1 if field in FLAGS else values.astype(np.float32)

    def _episode(self, label: str, place: str) -> int:
        if not label:
            raise UserError(f"{self.path}, {place}: the cell is empty. Every row needs its episode.")
        return self.episode_numbers.setdefault(label, len(self.episode_numbers))

    def _cell(self, field: str, cleaned: str, original: str, place: str) -> float:
        text = cleaned.strip().casefold().replace("\N{MINUS SIGN}", "-")
        if text in _FLAG_WORDS and (field in FLAGS or text in ("true", "false")):
            return _FLAG_WORDS[text]
        try:
            return float(text)
        except ValueError:
            if not text:
                raise UserError(f"{self.path}, {place}: the cell is empty. Fill it in, or drop its episode.") from None
            both = "," in original and "." in original and not self.decimal
            hint = " Say which mark is the decimal one: data.decimal=point or data.decimal=comma." if both else ""
            raise UserError(f"{self.path}, {place}: {original.strip()!r} is not a number.{hint}") from None

    def check_decimal_mark(self) -> None:
        if self.decimal or "," not in self.first_with:
            return
        if "." in self.first_with:
            problem = f"has both {self.first_with['.']} and {self.first_with[',']}"
        elif not self.comma_is_decimal:
            problem = f"has {self.first_with[',']}, where the comma may mark thousands or decimals"
        else:
            return
        raise UserError(f"{self.path} {problem}. Say which is the decimal mark: data.decimal=point or comma.")


def _ungrouped(cell: str, separator: str) -> str:
    """Without its thousands separators. A separator in any other place makes the cell fail as a number."""
    if separator not in cell:
        return cell
    grouped = re.fullmatch(rf"\s*[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([^\d{separator}]\d*)?\s*", cell)
    return cell.replace(separator, "" if grouped else "?")
