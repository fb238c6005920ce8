"""Finding values that are unusual: leaps, and entries that hardly vary. `logs/` decides whether they are wrong.

`values` are [rows, n], and `stretch` [rows] numbers the runs of rows that follow one another without a break.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reform_pl.data.array_checks import row_blocks

BRIEF = 5  # Rows.
FEWEST_ROWS = 20
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 4_000_000
TAIL = 0.1  # A column's bulk leaves out this fraction of its values at each end.
NEARLY_ALL = 0.999  # Not all, which one glitch or one unmarked reset would set.
FAR = 5  # Times the bulk's width, or nearly any other step.
_FEW_VALUES = 8


class Runs(NamedTuple):
    """Of consecutive rows within a stretch. Each is [runs]."""

    first: np.ndarray
    last: np.ndarray
    before: np.ndarray  # The row before it, or else the one after it, or else -1.
    after: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, stretch: np.ndarray) -> "Runs":
        """`rows` rise, and are not empty."""
        apart = (np.diff(rows) > 1) | (np.diff(stretch[rows]) != 0)
        first, last = rows[np.append(True, apart)], rows[np.append(apart, True)]
        before = np.where((first > 0) & (stretch[first - 1] == stretch[first]), first - 1, -1)
        after = np.where(
            (last + 1 < len(stretch)) & (stretch[(last + 1) % len(stretch)] == stretch[last]), last + 1, -1
        )
        return cls(first, last, np.where(before < 0, after, before), np.where(after < 0, before, after))

    @property
    def lengths(self) -> np.ndarray:
        return self.last - self.first + 1

    @property
    def are_inner(self) -> np.ndarray:
        """Whether each has a row on both sides."""
        return self.before < self.after

    def rows(self) -> np.ndarray:
        return np.repeat(self.last + 1 - np.cumsum(self.lengths), self.lengths) + np.arange(self.lengths.sum())

    def select(self, chosen: np.ndarray) -> "Runs":
        return Runs(*(one[chosen] for one in self))

    def among(self, rows: np.ndarray) -> "Runs":
        """With each place replaced by its number in `rows`."""
        return Runs(*(np.where(one < 0, -1, rows[one]) for one in self))


def sampled(rows: np.ndarray, width: int) -> np.ndarray:
    """Some of `rows`, where each stands for `width` numbers. A fixed stride could keep step with the episodes."""
    most = max(FEWEST_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(1, width)))
    return rows if len(rows) <= most else rows[np.unique(np.random.default_rng(0).integers(len(rows), size=most))]


def followed_rows(stretch: np.ndarray, width: int) -> np.ndarray:
    """A sample of the rows that the next row follows."""
    return sampled(np.flatnonzero(stretch[1:] == stretch[:-1]), width)


def usual_range(values: np.ndarray) -> np.ndarray:
    """[2, n]: the values between which none is far from its column's bulk."""
    low, high = np.quantile(sampled(values, values.shape[1]).astype(np.float64), [TAIL, 1 - TAIL], axis=0)
    return np.array([low - FAR * (high - low), high + FAR * (high - low)])


def is_error_code(value: float) -> bool:
    """As programs write in place of a number: -999, 9999, -4096, 32767 or 1e30."""
    size = abs(float(value))
    is_nines = size >= 999 and math.log10(size + 1).is_integer()
    return is_nines or size > 1e9 or (size >= 4096 and any(math.log2(size + more).is_integer() for more in (0, 1)))


def find_leaps(values: np.ndarray, stretch: np.ndarray) -> Iterator[tuple[int, Runs]]:
    """Each column that leaps to zero, to a code or far from its bulk, and back as abruptly, with those runs of rows."""
    if len(steps := followed_rows(stretch, values.shape[1])) < FEWEST_ROWS:
        return
    (low, high), ends = usual_range(values), np.array([values.min(0), values.max(0)])
    codes = np.where(np.vectorize(is_error_code)(ends), ends, np.nan)
    blocks = row_blocks(len(values), values[:1].nbytes)
    zeros = np.sum([np.count_nonzero(values[rows] == 0, axis=0) for rows in blocks], axis=0)
    drops, stretches = (zeros > 0) & (zeros < 2 * TAIL * len(values)), 1 + np.count_nonzero(np.diff(stretch))
    found = {}
    for column in np.flatnonzero(drops | (ends[0] < low) | (ends[1] > high) | ~np.isnan(codes).all(0)).tolist():
        series = np.array(values[:, column])
        is_away = (series < low[column]) | (series > high[column]) | (drops[column] & (series == 0))
        is_away |= np.isin(series, codes[:, column])
        if not len(usual := steps[~is_away[steps] & ~is_away[steps + 1]]):
            continue
        runs = Runs.of(np.flatnonzero(is_away), stretch)
        leaps = np.minimum(*(abs(series[side.clip(runs.first, runs.last)] - series[side]) for side in runs[2:]))
        is_leap = (runs.before >= 0) & (leaps > FAR * np.quantile(abs(series[usual + 1] - series[usual]), 0.99))
        # A zero with which most episodes start or end, such as a force's or a last command's, is meant.
        at_an_end = is_leap & ~runs.are_inner & (series[runs.first] == 0)
        found[column] = runs, is_leap & (~at_an_end | (2 * at_an_end.sum() <= stretches))

    def spans(runs: Runs, column: int) -> np.ndarray:
        return np.where(values[runs.first, column] == 0, runs.first * len(values) + runs.last, -1)

    # An entry that is zero in just the same rows has dropped out with it, however near to zero it was.
    lost = np.setdiff1d(np.concatenate([[-1], *(spans(runs, key)[leap] for key, (runs, leap) in found.items())]), -1)
    for column, (runs, is_leap) in found.items():
        if (is_leap := is_leap | np.isin(spans(runs, column), lost)).any():
            yield column, runs.select(is_leap)


def find_parked(now: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The columns whose only change is small, and is noise. `now` and `later` [steps, n] are either side of a step."""
    if len(now) < FEWEST_ROWS:
        return np.zeros(0, int)
    ordered = np.sort(np.concatenate([now, later]), axis=0).astype(np.float64)
    widths, edge = ordered[-1] - ordered[0], len(ordered) // 20
    is_few = np.count_nonzero(np.diff(ordered, axis=0), axis=0) < _FEW_VALUES
    is_still = ordered[-1 - edge] - ordered[edge] <= widths / 10
    roughness = np.square(later - now, dtype=np.float64).mean(0) / np.where(widths > 0, ordered.var(0), 1)
    # 2 for white noise. That says little in a log where nothing is smooth.
    is_noise = (roughness > 1) & (roughness[widths > 0] < 0.5).any()
    is_narrow, is_flag = widths <= 0.03 * widths.max(), is_few & (ordered[0] == 0) & (ordered[-1] == 1)
    is_tiny = (widths <= 0.01 * abs(ordered[0])) | (is_narrow & (widths < 0.01))
    flickers = is_narrow & is_few & ~is_flag & (is_noise | (is_still & (roughness > 0.1)))
    return np.flatnonzero((widths > 0) & ((is_tiny & (is_few | is_noise | is_still)) | flickers))
