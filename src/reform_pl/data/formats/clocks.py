"""A log's clock: its times in seconds, its rate and its pauses."""

import re
from contextlib import suppress
from datetime import time

import numpy as np
import pyarrow as pa

from reform_pl.data.formats.fields import simplified

_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_RECENT = 1e8  # Seconds since 1970 are above this. The same in a finer unit are a thousand times as many, or more.
_FEWEST_TICKS, _SAMPLE_ROWS = 5, 100_000
LONG_WAIT = 10  # Times the usual one.


def as_seconds(values: np.ndarray, name: str) -> np.ndarray | None:
    """Numbers, dates or times of day -> float64, with NaN where there is none. None if they are no times."""
    if values.dtype.kind in "OSU":
        values = _parsed(values)
    if values.dtype.kind in "Mm":
        return (values - (np.datetime64(0, "s") if values.dtype.kind == "M" else 0)) / np.timedelta64(1, "s")
    if values.dtype.kind not in "fiu" or not values.size:
        return None
    if unit := re.search(r"_\(?([mun]s)\)?$", simplified(name)):
        return values * np.float64(_UNITS[unit[1]])
    return values * np.float64(next((unit for unit in reversed(_UNITS.values()) if values.flat[0] * unit > _RECENT), 1))


def _parsed(cells: np.ndarray) -> np.ndarray:
    text = [str(cell.decode() if isinstance(cell, bytes) else cell).replace(",", ".") or "nan" for cell in cells.flat]
    with suppress(ValueError):
        return np.array(text, float).reshape(cells.shape)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return pa.array(text).cast(pa.timestamp("ns", zone)).to_numpy().reshape(cells.shape)
    with suppress(ValueError):
        of_day = [3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in map(time.fromisoformat, text)]
        return np.reshape(of_day, cells.shape)
    return cells


def rate_of(seconds: np.ndarray) -> float | None:
    """Rows a second. Rows that share a rounded stamp all count, and pauses do not."""
    seconds = seconds[:_SAMPLE_ROWS].astype(np.float64)
    ticks = np.flatnonzero(np.diff(seconds) > 0) + 1
    # Between two ticks with no restart among them.
    restarts = np.cumsum(~(np.diff(seconds, prepend=seconds[:1]) >= 0))
    whole = np.diff(restarts[ticks]) == 0
    waits, rows = np.diff(seconds[ticks])[whole], np.diff(ticks)[whole]
    if len(waits) < _FEWEST_TICKS:
        return None
    usual = waits <= min(LONG_WAIT * np.quantile(waits, 0.75), _longest_wait(waits))
    rate = float(rows[usual].sum() / waits[usual].sum())
    return rate if rate > 1 else None  # Else it is more likely to be a counter.


def pauses_in(waits: np.ndarray) -> np.ndarray:
    """[rows]: given the time from each row to the next, or NaN, after which rows something is missing."""
    if len(moves := waits[waits > 0]) < _FEWEST_TICKS:
        return np.zeros(len(waits), bool)
    moves = moves[:: 1 + len(moves) // _SAMPLE_ROWS]
    # A row that is merely stamped late is followed by a short wait.
    catches_up = (waits + np.roll(waits, -1) < 2.5 * np.median(moves)) & (np.roll(waits, -1) > 0)
    return (waits > _longest_wait(moves)) & ~catches_up


def _longest_wait(waits: np.ndarray) -> float:
    """That is still one step: half as long again as is usual, or more if the clock is unsteady."""
    usual, slow = np.quantile(waits, [0.5, 0.9], method="lower")
    return float(usual + max(usual / 2, 6 * (slow - usual)))
