"""Finding values that are numbers and still spoil a policy: spikes, dropouts, and entries that hardly vary.

`values` are [rows, n], and `stretch` [rows] numbers the runs of rows that follow one another without a break.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reform_pl.data.array_checks import row_blocks

BRIEF = 5  # Rows.
FEWEST_ROWS = 20
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 4_000_000
# A column's bulk leaves out this fraction of its values at each end. A spike lies this many of the bulk's widths beyond
# it, or the second number where the values thin out gradually, as a contact force's do.
_TAIL, _BEYOND, _BEYOND_A_TAIL = 0.01, 5, 100
_BEYOND_A_CONSTANT = 1000
# An error code may fill more rows than that, so it is held against a narrower bulk.
_CODE_TAIL, _CODE_BEYOND = 0.1, 10
_FEW_VALUES = 8
_ABRUPT = 5  # Times nearly any other step.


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


def sampled(rows: np.ndarray, width: int) -> np.ndarray:
    """Some of `rows`, where each stands for `width` numbers. A fixed stride could keep step with the episodes."""
    most = max(FEWEST_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(1, width)))
    return rows if len(rows) <= most else rows[np.unique(np.random.default_rng(0).integers(len(rows), size=most))]


def step_rows(stretch: np.ndarray, width: int) -> np.ndarray:
    """A sample of the rows that the next row follows."""
    return sampled(np.flatnonzero(stretch[1:] == stretch[:-1]), width)


def find_spikes(values: np.ndarray, stretch: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each column that has spikes or error codes, and their rows."""
    if len(values) < FEWEST_ROWS:
        return
    sample = np.sort(sampled(values, values.shape[1]), axis=0).astype(np.float64)
    tail, inner = max(min(3, len(sample) // FEWEST_ROWS), int(_TAIL * len(sample))), int(_CODE_TAIL * len(sample))
    low, high, extremes = sample[tail], sample[-1 - tail], np.array([values.min(0), values.max(0)])
    widths = np.where(high > low, high - low, np.maximum(abs(high), 1) * _BEYOND_A_CONSTANT / _BEYOND)
    # What is small beside the entry's own size, or beside the other entries' motion, is no spike however still it lies.
    least = np.maximum.reduce([_BEYOND * widths, 0.05 * abs(high), np.full(len(low), 0.01 * np.median(high - low))])
    core, largest = sample[[inner, -1 - inner]], abs(sample[[inner, -1 - inner]]).max()
    core_widths = np.where(core[1] > core[0], core[1] - core[0], 90 * np.maximum(abs(core[1]), 1))
    is_code = (abs(extremes - core) > _CODE_BEYOND * core_widths) & (abs(extremes) > _BEYOND * largest)
    has_spikes = np.maximum(low - extremes[0], extremes[1] - high) > least

    for column in np.flatnonzero(has_spikes | is_code.any(0)):
        series = np.array(values[:, column])
        bad = np.zeros(len(series), bool)
        for side in np.flatnonzero(is_code[:, column]):
            far = (series - core[side, column]) * (2 * side - 1) > _CODE_BEYOND / 2 * core_widths[column]
            bad |= far & (series[far] == extremes[side, column]).all()
        beyond = np.maximum(low[column] - series, series - high[column])
        has_tail = (beyond > widths[column]).sum() > 2 * (beyond > _BEYOND * widths[column]).sum()
        threshold = max(least[column], _BEYOND_A_TAIL * widths[column] * has_tail)
        if len(rows := np.flatnonzero(beyond > threshold)):
            runs = Runs.of(rows, stretch)
            sides = np.maximum(beyond[runs.before], beyond[runs.after]) * (runs.before >= 0)
            rows = rows[np.repeat((runs.lengths <= BRIEF) & (sides < threshold / _BEYOND), runs.lengths)]
            # What happens in most episodes is part of the task, as a trigger or an impact is, unless it is huge.
            bad[rows] |= (abs(series[rows]) > _BEYOND_A_TAIL * largest) | (not _is_usual(rows, stretch))
        if bad.any():
            yield int(column), np.flatnonzero(bad)


def _is_usual(rows: np.ndarray, stretch: np.ndarray) -> bool:
    stretches = 1 + np.count_nonzero(np.diff(stretch))
    return bool(stretches >= 4 and 2 * len(np.unique(stretch[rows])) > stretches)


def zero_columns(values: np.ndarray) -> np.ndarray:
    """Those that are exactly zero in some rows, but in under a quarter."""
    zeros = sum(np.count_nonzero(values[rows] == 0, axis=0) for rows in row_blocks(len(values), values[:1].nbytes))
    return np.flatnonzero((zeros > 0) & (4 * zeros < len(values)))


def find_dropouts(
    values: np.ndarray, stretch: np.ndarray, columns: np.ndarray, are_positions: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each of the `zero_columns` that drops to zero as no motion does, and those rows.

    A velocity may well be commanded to zero, so entries that are not known to be positions [n] need more evidence.
    """
    steps = step_rows(stretch, values.shape[1])
    if len(steps) < FEWEST_ROWS:
        return
    runs_of, signs = {}, defaultdict[tuple[int, int], list[tuple[bool, bool, bool]]](list)
    for column in columns:
        series = np.array(values[:, column])
        now, later = (series[rows][(series[steps] != 0) & (series[steps + 1] != 0)] for rows in (steps, steps + 1))
        runs = runs_of[column] = Runs.of(np.flatnonzero(series == 0), stretch)
        at_an_end = runs.first[runs.before == runs.after]
        if len(np.unique(now)) <= _FEW_VALUES or _is_usual(at_an_end, stretch):
            continue
        before, after = series[runs.before], series[runs.after]
        jumps = np.minimum(abs(before), abs(after))
        is_outside = bool(now.min() * now.max() > 0 and abs(now).min() > np.ptp(now) / 10)
        resumes = (abs(after - before) < jumps / 2) & (runs.before != runs.after) & (runs.lengths <= 3 * BRIEF)
        for run in np.flatnonzero((runs.before >= 0) & (jumps > _ABRUPT * np.quantile(abs(later - now), 0.99))):
            signs[runs.first[run], runs.last[run]].append((is_outside, resumes[run], are_positions[column]))

    lost = {span for span, evidence in signs.items() if _is_dropout(evidence, span[1] - span[0] + 1)}
    for column, runs in runs_of.items() if lost else ():
        if (is_lost := np.array([span in lost for span in zip(runs.first, runs.last, strict=True)])).any():
            yield int(column), np.flatnonzero(values[:, column] == 0)[np.repeat(is_lost, runs.lengths)]


def _is_dropout(evidence: list[tuple[bool, bool, bool]], length: int) -> bool:
    """For each entry that jumps to zero: is zero outside its range, does it go on where it was, is it a position?"""
    outside, resume, positions = np.sum(evidence, axis=0)
    if not positions:
        return len(evidence) >= 3 and outside >= 2
    return bool(outside or resume >= 2) if len(evidence) > 1 else bool(outside and resume and length <= BRIEF)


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
