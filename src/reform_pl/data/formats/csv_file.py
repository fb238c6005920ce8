"""CSV files: cells to numbers, with the line and column of whatever is not one."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from reform_pl.data.formats.arrays import UNREAD, UNREAD_NUMBERS, InMemory, Log, Notes
from reform_pl.data.formats.csv_text import (
    NO_VALUE,
    CsvLayout,
    below_units,
    find_layout,
    holds_numbers,
    open_text,
    sample_cells,
    without_spaces,
)
from reform_pl.data.formats.fields import (
    FLAG_WORDS,
    FLAGS,
    LABELS,
    VECTORS,
    VERDICTS,
    Columns,
    match_fields,
    simplified,
    suffix,
)
from reform_pl.data.formats.images import IMAGE_FILE
from reform_pl.data.log_options import Decimal
from reform_pl.utils.errors import UserError

NamedColumns = dict[str, np.ndarray]

_CHUNK_CELLS, _BLOCK_ROWS = 50_000, 200  # Each chunk or block has a cost for each column, so none is very short.
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A lone number in round brackets is not a tuple, but an accountant's negative number.
_LIST = re.compile(r"\s*(?:array\(|tensor\()?(?:\[|\((?=.*,\s))(.*?)[\])](?:, dtype=[\w.]+)?\)?\s*", re.DOTALL)
# A number, even with a currency or a unit. Its column is then read or refused, and never passed over as a remark.
_QUANTITY = re.compile(
    r"\s*([^\w\s]{0,2}\s?[.,]?\d[\d.,\s'\u2019]*(e[-+]?\d+)?[^\d]{0,5}|true|false|nan)\s*", re.IGNORECASE
)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^)]*)\)")
# Columns that are dropped, not refused, if they hold words.
_OPTIONAL = ("steps", "episode_lengths")
_FILES = "image files"
_MAY_BE_EMPTY = ("tasks", "times", *VERDICTS, _FILES)
_TEXT = (*LABELS, *_MAY_BE_EMPTY)  # What is no plain number in these is left for `logs` to make sense of.


def read_csv(path: Path, open_bytes: Callable[[], BinaryIO], columns: Columns | None, decimal: Decimal | None) -> Log:
    """The columns that may belong to a field, and those that name images. The others are only named."""
    with open_text(path, open_bytes) as file:
        layout = find_layout(file, columns, path)
        if layout is None:
            raise UserError(f"{path} has no header line. It needs one, such as obs_0,obs_1,action_0,reward,terminal.")
        names, sample = [name for name in layout.header if name], sample_cells(file, layout)
        fields = {name: field for field, parts in match_fields(names, columns).items() for name in parts}
        counts = Counter(map(simplified, names))
        for name in fields:
            if counts[simplified(name)] > 1:
                raise UserError(f"{path} has {name} more than once. Keep one.")
        layout = below_units(path, layout, sample, [name for name, field in fields.items() if field in VECTORS])
        fields |= {name: _FILES for name in names if any(map(IMAGE_FILE.fullmatch, sample[name]))}
        notes = Notes()
        table = None if decimal == "comma" else _read_plain(open_bytes, file.encoding, layout, fields)
        if table is None:
            table = _read_cell_by_cell(path, file, layout, fields, decimal, notes) if fields else {}
    arrays = InMemory(table)
    unread = {name: UNREAD_NUMBERS if holds_numbers(sample[name]) else UNREAD for name in names}
    arrays.headers = unread | arrays.headers
    return Log("CSV", {str(path): arrays}, notes={str(path): notes})


def _read_plain(
    open_bytes: Callable[[], BinaryIO], encoding: str, layout: CsvLayout, fields: dict[str, str]
) -> NamedColumns | None:
    """Arrow's parser, which is far quicker. None if there is anything in the file that needs a closer look."""
    places = {name: str(layout.places[name]) for name in fields}
    try:
        with open_bytes() as file:
            # Arrow's threads abort the process if they still hold an object of Python's when it exits.
            is_native = isinstance(file, io.BufferedReader) and encoding.startswith("utf-8")
            parsed = pyarrow.csv.read_csv(
                pa.OSFile(file.name) if is_native else file,
                pyarrow.csv.ReadOptions(
                    use_threads=is_native,
                    skip_rows=layout.header_line,
                    column_names=list(map(str, range(len(layout.header)))),
                    encoding=encoding.removesuffix("-sig"),
                    block_size=max(1 << 20, _BLOCK_ROWS * 24 * len(layout.header)),
                ),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
                pyarrow.csv.ConvertOptions(include_columns=list(places.values()), null_values=[""]),
            )
    except (pa.ArrowException, UnicodeError):
        return None
    table = {}
    for name, field in fields.items():
        column = parsed[places[name]]
        if field in _TEXT and column.type == pa.string():
            labels = column.combine_chunks().dictionary_encode()
            words = np.array([label.strip() for label in labels.dictionary.to_pylist()], object)
            if field not in _MAY_BE_EMPTY and not words.all():
                return None
            table[name] = words[labels.indices.to_numpy()]
            continue
        if field == "times" and pa.types.is_temporal(column.type):
            table[name] = column.to_numpy(False)
            continue
        if column.type not in (pa.float64(), pa.int64(), pa.bool_()):
            return None
        table[name] = np.array((column.cast(pa.float64()) if column.null_count else column).to_numpy(False))
    return table if parsed.num_rows and fields and not _has_bad_values(table, fields) else None


def _has_bad_values(table: NamedColumns, fields: dict[str, str]) -> bool:
    """An episode's last row may have only its observation."""
    table = {name: one for name, one in table.items() if one.dtype != object and fields[name] not in _MAY_BE_EMPTY}

    @cache
    def blank(field: str) -> np.ndarray | bool:
        rows: Any = any(fields[name] == field for name in table)
        for values in (table[name] for name in table if fields[name] == field):
            rows = rows & np.isnan(values).reshape(len(values), -1).all(1)
        return rows

    no_action = blank("actions")
    for name, values in table.items():
        field, values = fields[name], values.reshape(len(values), -1)
        wrong = (values != 0) & (values != 1) if field in FLAGS else ~(np.abs(values) <= np.finfo(np.float32).max)
        if wrong.any() and field not in ("observations", "steps", *LABELS):
            excused = True if field in _OPTIONAL else blank(field) if field == "next_observations" else no_action
            wrong &= ~(np.isnan(values) & np.reshape(excused, (-1, 1)))
        if wrong.any():
            return True
    return False


def _read_cell_by_cell(
    path: Path, file: TextIO, layout: CsvLayout, fields: dict[str, str], decimal: Decimal | None, notes: Notes
) -> NamedColumns:
    """An empty cell is NaN, and is refused later, unless its episode is left out. `notes` get what is needed then."""
    numbers, all_lines = _Numbers(path, layout, decimal), []
    chunks: list[NamedColumns] = []
    empty: dict[str, list[int]] = {}
    for lines, by_place in _chunks(path, file, layout):
        cells = {name: by_place[layout.places[name]] for name in fields}
        if not chunks:
            fields = {name: field for name, field in fields.items() if not _is_remark(name, field, cells[name])}
        chunks.append({name: numbers.read(field, name, cells[name], lines) for name, field in fields.items()})
        for name, values in chunks[-1].items():
            if fields[name] not in _TEXT:
                rows = np.flatnonzero(np.isnan(values).reshape(len(values), -1).all(1)).tolist()
                empty.setdefault(name, []).extend(lines[row] for row in rows if not cells[name][row].strip())
            if fields[name] in FLAGS and len(wrong := np.flatnonzero(~np.isin(np.nan_to_num(values), (0, 1)))):
                place = f"{path}, line {lines[wrong[0]]}, column {name}"
                raise UserError(f"{place}: {cells[name][wrong[0]]!r} should be 0, 1, true or false.")
        all_lines.append(np.array(lines, np.int32))
    if not chunks:
        raise UserError(f"{path} is empty below its header.")
    numbers.check_decimal_mark()
    notes.lines, notes.empty = np.concatenate(all_lines), {name: np.array(lines) for name, lines in empty.items()}
    return {name: np.concatenate([chunk.pop(name) for chunk in chunks]) for name in fields}


def _is_remark(name: str, field: str, cells: Sequence[str]) -> bool:
    """Whether a column such as state_label, which only resembles a field, holds words or nothing."""
    if field not in _OPTIONAL and (field not in VECTORS or (suffix(name, field) or "").isdecimal()):
        return False
    return not any(_LIST.fullmatch(cell) or _QUANTITY.fullmatch(cell) for cell in cells)


def _chunks(path: Path, file: TextIO, layout: CsvLayout) -> Iterator[tuple[list[int], list[Sequence[str]]]]:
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
            if len(rows) * min(width, _CHUNK_CELLS // _BLOCK_ROWS + 1) >= _CHUNK_CELLS:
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

    def __init__(self, path: Path, layout: CsvLayout, decimal: Decimal | None) -> None:
        self.path = path
        self.decimal = decimal
        self.first_with: dict[str, str] = {}
        # Semicolons separate cells where the comma is the decimal mark.
        self.comma_is_decimal = layout.delimiter == ";"
        self.list_widths: dict[str, int] = {}

    def read(self, field: str, name: str, cells: Sequence[str], lines: list[int]) -> np.ndarray:
        def place(row: int) -> str:
            return f"line {lines[row]}, column {name}"

        if field in _TEXT:
            words = np.array([sys.intern(cell.strip()) for cell in cells], object)
            if field not in _MAY_BE_EMPTY and not words.all():
                raise UserError(
                    f"{self.path}, {place(list(words).index(''))}: the cell is empty. Every row needs its id."
                )
            return words
        text = "".join(cells)
        if name in self.list_widths or _LIST.fullmatch(next(filter(str.strip, cells), "")):
            rows = [self._list(name, cell, place(row)) for row, cell in enumerate(cells)]
            return np.array([row or [np.nan] * self.list_widths[name] for row in rows])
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
            return np.array(cleaned, dtype=np.float64)
        except ValueError:
            return np.array([self._cell(field, cleaned[row], cells[row], place(row)) for row in range(len(cells))])

    def _list(self, name: str, cell: str, place: str) -> list[float]:
        """A vector as Python or NumPy prints it. Nothing is evaluated."""
        if NO_VALUE.fullmatch(cell.strip()):
            return []
        try:
            inside = _LIST.fullmatch(_NUMPY_SCALAR.sub(r"\1", cell))
            values = list(map(float, re.sub(r"[\[\],]", " ", inside[1] if inside else "?").split()))
        except ValueError:
            hint = " NumPy has shortened it: save array.tolist()." if "..." in cell else ""
            raise UserError(f"{self.path}, {place}: {cell[:60]!r} is not a list of numbers.{hint}") from None
        if len(values) != self.list_widths.setdefault(name, len(values)):
            raise UserError(f"{self.path}, {place}: {len(values)} numbers, where others have {self.list_widths[name]}.")
        return values

    def _cell(self, field: str, cleaned: str, original: str, place: str) -> float:
        text = without_spaces(cleaned).strip().casefold().replace("\N{MINUS SIGN}", "-")
        if text in FLAG_WORDS and (field in FLAGS or text in ("true", "false")):
            return FLAG_WORDS[text]
        try:
            return float(text)
        except ValueError:
            if NO_VALUE.fullmatch(text):
                return np.nan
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
