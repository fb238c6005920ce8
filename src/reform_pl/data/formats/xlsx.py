"""Excel workbooks, by way of CSV, so that titles, blank rows and numbers typed as text are met in one place."""

import csv
import io
import zipfile
from pathlib import Path
from typing import Any

from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError, import_extra


def sheets_as_csv(path: Path) -> dict[str, bytes]:
    """Each sheet that is not empty, by its title. Formulas give the values that were saved with them."""
    openpyxl = import_extra("openpyxl", "xlsx")
    sheets = {}
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        ceilings.require_modest_expansion(unpacked, path.stat().st_size, path)
        with path.open("rb") as file:  # Given a path, openpyxl would judge it by its name.
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                rows = _rows(sheet, f"{path}, sheet {sheet.title},")
                width, text = max(map(len, rows), default=0), io.StringIO()
                csv.writer(text).writerows([*row, *[None] * (width - len(row))] if row else () for row in rows)
                sheets[sheet.title] = text.getvalue().encode()
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise UserError.damaged(path, error) from error
    return {title: text for title, text in sheets.items() if text.strip(b',"\r\n')}


def _rows(sheet: Any, where: str) -> list[list[Any]]:
    """Each up to its last value. A cell that is only formatted does not widen the table."""
    sheet.reset_dimensions()  # Or every row is filled out to the size that the sheet claims.
    rows, width, visited, last = [], 0, 0, 0
    for number, values in enumerate(sheet.values, start=1):
        row, visited = list(values), visited + max(1, len(values))
        while row and row[-1] is None:
            row.pop()
        width, last = max(width, len(row)), number if row else last
        if max(width * last, visited) > ceilings.SHEET_CELLS:
            raise UserError(
                f"{where} reaches row {number:,} and column {max(width, len(values)):,}, and the limit is "
                f"{ceilings.SHEET_CELLS:,} cells. Delete any stray cells, or save it as CSV."
            )
        rows.append(row)
    return rows[:last]
