"""Excel workbooks, by way of CSV, so that titles, blank rows and numbers typed as text are met in one place."""

import csv
import io
import zipfile
from pathlib import Path

from reform_pl.errors import UserError, import_extra


def sheets_as_csv(path: Path) -> dict[str, bytes]:
    """Each sheet that is not empty, by its title. Formulas give the values that were saved with them."""
    openpyxl = import_extra("openpyxl", "xlsx")
    sheets = {}
    try:
        with path.open("rb") as file:  # Given a path, openpyxl would judge it by its name.
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                rows = list(sheet.values)
                width, text = max(map(len, rows), default=0), io.StringIO()
                csv.writer(text).writerows([*row, *[None] * (width - len(row))] for row in rows)
                sheets[sheet.title] = text.getvalue().encode()
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise UserError.damaged(path, error) from error
    return {title: text for title, text in sheets.items() if text.strip(b',"\r\n')}
