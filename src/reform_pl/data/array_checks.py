"""Checking arrays as they are read, in blocks so that the checks need little memory."""

import numpy as np

from reform_pl.utils.errors import UserError

_BLOCK_BYTES = 1 << 22


def row_blocks(rows: int, row_bytes: int) -> list[slice]:
    """Slices that cover `rows` rows in pieces small enough to copy freely."""
    length = max(1, _BLOCK_BYTES // max(1, row_bytes))
    return [slice(start, min(start + length, rows)) for start in range(0, rows, length)]


def require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise UserError(f"Every field needs one row per step, but the lengths differ: {listed}.")


def as_finite_floats(name: str, array: np.ndarray) -> np.ndarray:
    """`array` [rows, ...] as contiguous float32, or an error that names the first row which is not a finite number."""
    if array.dtype.kind not in "fiub":
        raise UserError(f"{name} must hold numbers, the same amount in each row, but its type is {array.dtype}.")
    with np.errstate(over="ignore"):
        floats = np.ascontiguousarray(array, dtype=np.float32)
    for rows in row_blocks(len(floats), floats[:1].nbytes):
        finite = np.isfinite(floats[rows])
        if not finite.all():
            offset, *column = np.argwhere(~finite)[0]
            row = rows.start + offset
            what = what_is_wrong(array[(row, *column)])
            where = f"row {row}" + (f", column {column[0]}" if column else "")
            raise UserError(f"{name} holds {what} at {where} (counting from 0). Repair the value.")
    return floats


def what_is_wrong(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}, too large for float32,"


def as_flags(name: str, array: np.ndarray) -> np.ndarray:
    """[rows] of bools, or of zeros and ones in any numeric type -> bool"""
    if array.dtype == bool:
        return array
    values = as_finite_floats(name, array)
    if (wrong := np.flatnonzero((values != 0) & (values != 1))).size:
        raise UserError(f"{name} must be 0 or 1, but row {wrong[0]} (counting from 0) holds {values[wrong[0]]:g}.")
    return values == 1


def as_observations(name: str, array: np.ndarray) -> np.ndarray:
    """[rows, n] as float32, or images [rows, height, width, channels] as they are."""
    if array.ndim == 4 and array.dtype == np.uint8:
        return array if array.flags.c_contiguous else np.ascontiguousarray(array)
    if array.dtype.kind in "fiub" and (array.ndim != 2 or array.shape[1] == 0):
        raise UserError(
            f"{name} must be vectors [rows, n] or uint8 images [rows, height, width, channels], but its shape is "
            f"{array.shape} and its type {array.dtype}."
        )
    return as_finite_floats(name, array)
