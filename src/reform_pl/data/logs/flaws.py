"""NaN, infinity and empty cells. They are noted as a piece is read, to be named in the repair or the refusal."""

from collections.abc import Callable

import numpy as np

from reform_pl.data.array_checks import what_is_wrong
from reform_pl.data.formats.arrays import Notes
from reform_pl.data.logs.locating import Located
from reform_pl.data.schema import labels
from reform_pl.utils.errors import UserError


class Flaws:
    """Of one piece."""

    def __init__(self, piece: str, located: Located, notes: Notes) -> None:
        self.piece, self.located, self.notes = piece, located, notes
        self._found: list[tuple[str, np.ndarray, np.ndarray]] = []  # A field, its bad rows, and their values.

    def checked(self, name: str, values: np.ndarray, check: Callable[[str, np.ndarray], np.ndarray]) -> np.ndarray:
        """What `check` makes of `values` [rows, ...], with NaN for each bad number and False for each bad flag."""
        try:
            return check(name, values)
        except UserError:
            if values.dtype.kind != "f":
                raise
        bad = ~(abs(values) <= np.finfo(np.float32).max)
        rows = np.flatnonzero(bad.reshape(len(bad), -1).any(1))
        self._found.append((name, rows, values[rows]))
        checked = check(name, np.where(bad, 0, values))
        if checked.dtype != bool:
            checked[bad] = np.nan
        return checked

    def mask(self, count: int) -> np.ndarray:
        flawed = np.zeros(count, bool)
        for _, rows, _ in self._found:
            flawed[rows] = True
        return flawed

    def explain(self, row: int) -> tuple[str, str]:
        """The entry that is wrong in this row, and how. If none was noted, the row lacks its action."""
        lines = self.notes.lines
        where = f"at row {row} (counting from 0)" if lines is None else f"in line {lines[row]}"
        for name, rows, values in self._found:
            for found in values[rows == row]:
                place = int(np.argmin(abs(found) <= np.finfo(np.float32).max))
                naming = self.located.naming.get(name) or {self.located.keys[name][0]: [""] * found.size}
                column, what = [key for key in naming for _ in naming[key]][place], what_is_wrong(found.flat[place])
                if lines is None:
                    where = f"at row {row}, column {place} (counting from 0)" if found.ndim else where
                    return labels(naming)[place], f"{self.piece}: {name} holds {what} {where}."
                cause = (
                    "the cell is empty" if lines[row] in self.notes.empty.get(column, ()) else f"{name} holds {what}"
                )
                return labels(naming)[place], f"{self.piece}, line {lines[row]}, column {column}: {cause}."
        cause = f"{self.piece}: actions holds NaN or nothing {where}, where no episode ends."
        return self.located.keys["actions"][0], cause
