"""Finding entries that stand for rotations, and so have two values for one: angles, and quaternions."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from reform_pl.data.angles import Angle
from reform_pl.data.suspects import FEWEST_ROWS

_TURNS = ((-math.pi, math.tau), (0.0, math.tau), (-180.0, 360.0), (0.0, 360.0))
_SLACK = 2e-3  # Of a turn.
_FASTEST = 1 / 8  # Of a turn, in one step.
_UNIT = 0.02  # How far the squared length of a logged quaternion may be from 1.
_QUATERNION = re.compile(r"quat|orient|rot|(\b|_)q_?[xyzw](\b|_)", re.IGNORECASE)


def find_wraps(values: np.ndarray, stretch: np.ndarray) -> Iterator[tuple[Angle, np.ndarray]]:
    """[rows, n], with each row's stretch [rows] -> each angle that wraps, and the rows just after it has."""
    least, most = values.min(0), values.max(0)
    for lowest, turn in _TURNS:
        within = (least > lowest - _SLACK * turn) & (most < lowest + turn + _SLACK * turn)
        for column in np.flatnonzero(within & (most - least > 0.8 * turn)):
            moves = np.where(np.diff(stretch) != 0, np.nan, abs(np.diff(values[:, column])))
            jumps, others = np.flatnonzero(moves > turn / 2), moves[moves <= turn / 2]
            if not len(jumps) or not len(others) or np.quantile(others, 0.9) > _FASTEST * turn:
                continue  # Noise, too, goes from one end of its range to the other.
            # The short way round, a wrap is a move like any other.
            usual = min(_FASTEST * turn, 3 * np.quantile(others, 0.99) + _SLACK * turn)
            if np.mean(turn - moves[jumps] < usual) > 0.8:
                yield Angle(int(column), lowest, turn), jumps + 1


def with_cut(angle: Angle, values: np.ndarray) -> tuple[Angle, float]:
    """With its seam in the middle of the widest arc that none of `values` [rows] is in; and that arc, in turns."""
    around = np.unique(angle.lowest + (values.astype(np.float64) - angle.lowest) % angle.turn)
    arcs = np.diff(around, append=around[0] + angle.turn)
    widest = arcs.argmax()
    return angle._replace(cut=float(around[widest] + arcs[widest] / 2)), float(arcs[widest] / angle.turn)


def find_quaternions(sample: np.ndarray, names: Sequence[str]) -> list[int]:
    """[rows, n] -> the first of each four entries that have unit length together."""
    if len(sample) < FEWEST_ROWS or sample.shape[1] < 4:
        return []
    squares = np.lib.stride_tricks.sliding_window_view(np.square(sample, dtype=np.float64), 4, axis=1)
    errors = np.quantile(abs(squares.sum(-1) - 1), 0.99, axis=0)
    found: list[int] = []
    for first in sorted(np.flatnonzero(errors < _UNIT).tolist(), key=errors.__getitem__):
        # Three small numbers beside a gripper's ±1 have almost unit length too, but add nothing to it.
        fractions = np.sort(squares[:, first].mean(0))
        is_named = all(map(_QUATERNION.search, names[first : first + 4]))
        take_part = fractions[2 if is_named else 0] > 10 * errors[first] + 1e-9
        are_whole = np.isin(squares[:, first], (0, 1)).all()
        if take_part and not are_whole and all(abs(first - other) >= 4 for other in found):
            found.append(first)
    return sorted(found)


def usual_rotation(quaternions: np.ndarray) -> np.ndarray:
    """[rows, 4] -> [4]: their mean whatever their signs, with the sign that most of them have."""
    mean = np.linalg.eigh(quaternions.T.astype(np.float64) @ quaternions)[1][:, -1]
    agreement = np.sign(quaternions @ mean).mean()
    return mean * np.sign(agreement if abs(agreement) > 0.5 else mean[abs(mean).argmax()])


def continuous_signs(quaternions: np.ndarray, stretch: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """[rows] of ±1, under which no stretch flips, and each lies mostly on the side of `usual`."""
    flips = np.append(False, np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0)
    signs = 1 - 2 * np.logical_xor.accumulate(flips).astype(np.float32)
    return np.where(np.bincount(stretch, signs * (quaternions @ usual))[stretch] < 0, -signs, signs)
