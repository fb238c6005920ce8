"""Values that are numbers, and still spoil a policy: spikes, and angles that wrap."""

import math
from collections.abc import Iterator

import numpy as np

from reform_pl.networks.seams import Angle

_SAMPLE_ROWS = 20_000
# A column's bulk leaves out this share of its values at each end. A spike lies this many of the bulk's widths beyond
# it, or the second number where the values thin out gradually, as a contact force's do.
_TAIL, _BEYOND, _BEYOND_A_TAIL = 0.01, 5, 100
_BEYOND_A_CONSTANT, _FEWEST_ROWS = 1000, 20
_TURNS = ((-math.pi, math.tau), (0.0, math.tau), (-180.0, 360.0), (0.0, 360.0))
_SLACK = 2e-3  # Of a turn.


def find_spikes(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """[rows, n] -> each column that has spikes, and their rows."""
    if len(values) < _FEWEST_ROWS:
        return
    sample = np.sort(values[:: 1 + len(values) // _SAMPLE_ROWS], axis=0).astype(np.float64)
    tail = max(min(3, len(sample) // _FEWEST_ROWS), int(_TAIL * len(sample)))
    low, high = sample[tail], sample[-1 - tail]
    widths = np.where(high > low, high - low, np.maximum(abs(high), 1) * _BEYOND_A_CONSTANT / _BEYOND)
    for column in np.flatnonzero(np.maximum(low - values.min(0), values.max(0) - high) > _BEYOND * widths):
        beyond = np.maximum(low[column] - values[:, column], values[:, column] - high[column]) / widths[column]
        has_tail = (beyond > 1).sum() > 2 * (beyond > _BEYOND).sum()
        if len(rows := np.flatnonzero(beyond > (_BEYOND_A_TAIL if has_tail else _BEYOND))):
            yield int(column), rows


def find_wraps(values: np.ndarray, ends: np.ndarray) -> Iterator[tuple[Angle, np.ndarray]]:
    """[rows, n] and each episode's last row [rows] -> each angle that wraps, and the rows just after it has."""
    least, most = values.min(0), values.max(0)
    for lowest, turn in _TURNS:
        within = (least > lowest - _SLACK * turn) & (most < lowest + turn + _SLACK * turn)
        for column in np.flatnonzero(within & (most - least > 0.8 * turn)):
            moves = np.where(ends[:-1], np.nan, abs(np.diff(values[:, column])))
            jumps, others = np.flatnonzero(moves > turn / 2), moves[moves <= turn / 2]
            # The short way round, a wrap is a move like any other.
            usual = min(turn / 8, 3 * np.quantile(others, 0.99) + _SLACK * turn) if len(others) else 0
            if len(jumps) and np.mean(turn - moves[jumps] < usual) > 0.8:
                yield Angle(int(column), lowest, turn), jumps + 1


def with_seam(angle: Angle, values: np.ndarray) -> tuple[Angle, float]:
    """With its seam in the middle of the widest arc that none of `values` [rows] is in; and that arc, in turns."""
    around = np.unique(angle.lowest + (values.astype(np.float64) - angle.lowest) % angle.turn)
    arcs = np.diff(around, append=around[0] + angle.turn)
    widest = arcs.argmax()
    return angle._replace(seam=float(around[widest] + arcs[widest] / 2)), float(arcs[widest] / angle.turn)
