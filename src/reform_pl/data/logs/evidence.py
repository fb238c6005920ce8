"""What the rest of a log says of a value. An unusual value is not a wrong one, so every check of values asks here."""

from collections.abc import Mapping

import numpy as np

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.formats.fields import Field
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.suspects import BRIEF, FEWEST_ROWS, NEARLY_ALL, sampled

# By field, the cells that are in question and so cannot be witnesses: bool, to be broadcast to [rows, n].
InQuestion = Mapping[Field, np.ndarray | bool]
_ROUNDING = 1e-5  # Of float32, and of the text that numbers are saved as.


def step_rows(steps: Steps) -> np.ndarray:
    """Those that have an action, and that the next row follows."""
    return np.flatnonzero(steps["acted"] & ~steps["ends"] & ~steps["gaps"])


def ordinary_rows(steps: Steps, events: np.ndarray) -> np.ndarray:
    """A sample of the steps that are followed by another, and that no row of `events` is near."""
    rows, events = step_rows(steps), np.sort(events)
    rows = rows[steps["acted"][rows + 1]]
    near = np.searchsorted(events, rows + 2 * BRIEF, "right") - np.searchsorted(events, rows - 2 * BRIEF)
    return sampled(rows[near == 0], steps["observations"][0].size + steps["actions"].shape[1])


def most_that_is_ordinary(sizes: np.ndarray) -> np.ndarray:
    """[rows, ...] -> [...]: twice what nearly all of them stay within."""
    return 2 * np.quantile(sizes, NEARLY_ALL, axis=0, method="higher")


def responds(source: LogSource, events: np.ndarray, in_question: InQuestion, ordinary: np.ndarray) -> np.ndarray:
    """[events]: whether, around each of these rows, any other entry changes course as it does in no `ordinary` row."""
    steps, found = source.steps, np.zeros(len(events), bool)
    if len(ordinary) < FEWEST_ROWS:
        return found
    stretch = np.cumsum(np.roll(steps["ends"] | steps["gaps"], 1), dtype=np.int32)
    for field in ("observations", "actions", "rewards"):
        if not (field in steps if field == "rewards" else source.has_vectors(field)):
            continue
        values = steps[field].reshape(len(steps), -1)
        witness = values, np.broadcast_to(in_question.get(field, False), values.shape)
        stretches = stretch if field == "observations" else np.where(steps["acted"], stretch, -1)
        for span in (1, BRIEF):  # A slow response stands out from the noise only after some steps.
            limits = most_that_is_ordinary(_bends(*witness, stretches, ordinary, span))
            limits += _ROUNDING * abs(values[ordinary]).max(0)
            for some in row_blocks(len(events), (2 * BRIEF + 1) * values[0].nbytes):
                around = events[some, None] + np.arange(-BRIEF, BRIEF + 1)
                found[some] |= (_bends(*witness, stretches, around, span) > limits).any((1, 2))
    return found


def _bends(values: np.ndarray, hidden: np.ndarray, stretch: np.ndarray, rows: np.ndarray, span: int) -> np.ndarray:
    """[*rows, n]: the sizes of second differences, and 0 where one would cross a break or read a `hidden` cell."""
    before, now, after = ((rows + shift).clip(0, len(values) - 1) for shift in (-span, 0, span))
    is_whole = (after - before == 2 * span) & (stretch[before] == stretch[after]) & (stretch[after] >= 0)
    is_seen = is_whole[..., None] & ~(hidden[before] | hidden[now] | hidden[after])
    return abs(values[before] - 2.0 * values[now] + values[after]) * is_seen


class LinearFit:
    """Of `outputs` [rows, n] on `inputs`, each [rows, m]."""

    def __init__(self, outputs: np.ndarray, *inputs: np.ndarray) -> None:
        joined = np.hstack(inputs, dtype=np.float64)
        self._centre, self._mean, spread = joined.mean(0), outputs.mean(0, np.float64), joined.std(0)
        self._scale = np.where(spread > _ROUNDING * abs(self._centre), spread, np.inf)
        # As two factors, since a wide log has far more pairs of entries than its sample has rows.
        left, sizes, right = np.linalg.svd((joined - self._centre) / self._scale, full_matrices=False)
        kept = sizes > 10 * _ROUNDING * sizes.max(initial=0)
        self._axes, self._weights = right[kept].T / sizes[kept], left[:, kept].T @ (outputs - self._mean)

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        return self._mean + (np.hstack(inputs) - self._centre) / self._scale @ self._axes @ self._weights


def unexplained(outputs: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """[n]: the fraction of each output's variance that a linear fit leaves, in the half of the rows it has not seen."""
    half = len(outputs) // 2
    errors = outputs[half:] - LinearFit(outputs[:half], *(one[:half] for one in inputs))(*(x[half:] for x in inputs))
    variance = outputs.var(0, np.float64)
    left = np.divide(np.square(errors).mean(0), variance, out=np.ones_like(variance), where=variance > 0)
    return left.clip(min=100 * _ROUNDING)


def explained(outputs: np.ndarray, known: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """[n]: the fraction that `inputs` explain of what `known` [rows, m] leaves of each output."""
    if len(outputs) < FEWEST_ROWS:
        return np.zeros(outputs.shape[1])
    return 1 - unexplained(outputs, known, *inputs) / unexplained(outputs, known).clip(max=1)
