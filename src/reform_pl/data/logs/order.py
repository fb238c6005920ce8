"""Which rows are steps at all, as padding is not, and in what order they happened."""

from dataclasses import replace

import numpy as np

from reform_pl.data.formats.clocks import pauses_in
from reform_pl.data.formats.fields import Field
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.logs.steps import Steps
from reform_pl.utils.errors import UserError, setting

END_FLAGS: tuple[Field, ...] = ("terminals", "dones", "timeouts", "episode_ends")
# A counter that moves by more than this many of its usual strides has skipped a step.
_GAP = 1.5
_DAYS = (24, 24 * 60, 24 * 60 * 60)  # In hours, minutes and seconds.


def without_padding(steps: Steps, checks: Checks) -> Steps:
    if Check.PADDING not in checks:
        return steps
    ends = steps.flag(*END_FLAGS)
    after_end = np.append(False, ends[:-1])
    if "masks" in steps and not steps["masks"].all():
        valid = steps["masks"]
        lapses = ~valid & np.append(True, valid[:-1])
        # Masks of value are 0 on the step that ends it. These are 1 there, and 0 only afterwards.
        if after_end[lapses].all() and not (ends & lapses).all():
            checks.repaired(
                Check.PADDING, "`masks` is 0 only after an episode's end, so those rows are left out as padding."
            )
            steps = replace(steps, fields={k: v[valid] for k, v in steps.fields.items() if k != "masks"})
            return without_padding(steps, checks)
    if steps.pieces_are_episodes:
        return steps

    idle = ~steps["actions"].any(1) & (steps.fields.get("rewards", 0) == 0)
    for clock in steps.only("steps", "times").fields.values():  # Rows that are counted were logged.
        idle &= ~(np.diff(clock, prepend=clock[:1]) > 0)
    zeros = np.flatnonzero(idle)
    zeros = zeros[~steps["observations"][zeros].any(tuple(range(1, steps["observations"].ndim)))]
    piece_ends = np.searchsorted(steps["pieces"], steps["pieces"][zeros], side="right")
    # In a tail, every row from here to the piece's end is one of the zeros.
    tails = zeros[np.searchsorted(zeros, piece_ends) - np.arange(len(zeros)) == piece_ends - zeros]
    # Between an episode's end and its padding, a row may hold the final observation.
    final = idle & after_end
    tails = tails[np.isin(tails + 1, tails) | np.isin(tails - 1, tails) | final[tails] | final[tails - 1]]
    if len(tails) in (0, len(steps)):
        return steps
    checks.repaired(Check.PADDING, f"{len(tails):,} rows of zeros at the end are left out, as padding.")
    acted = steps["acted"].copy()
    acted[tails - 1] &= ~final[tails - 1]
    padded = replace(steps, fields=steps.fields | {"acted": acted})
    return padded.select(np.delete(np.arange(len(steps)), tails))


def is_counter(steps: Steps) -> bool:
    """Whether the field `steps`, where it changes, mostly rises by one stride or starts again."""
    counter = in_order(steps.only("pieces", "envs", "episodes", "steps"))["steps"].astype(np.float64)
    if not (moves := np.diff(counter)).any():
        return True
    stride = np.median(abs(moves[moves != 0]))
    counts = (abs(moves - stride) < stride / 2) | (counter[1:] == counter.min())
    return bool(counts[moves != 0].mean() > 0.75)


def in_order(steps: Steps) -> Steps:
    """With the rows of each environment and episode together, and sorted by their counter where that is safe."""
    if "envs" in steps:
        steps = _sorted_by(steps, _strands(steps, "envs"))
    if "episodes" not in steps:
        return steps
    strands = _strands(steps, "envs", "episodes")
    scattered = np.flatnonzero(np.diff(strands) < 0)
    if len(scattered) and not ("steps" in steps or "next_observations" in steps):
        raise UserError(
            f"The rows of an episode are not together: it returns at row {scattered[0] + 1} (counting from 0). Add a "
            "step column that gives their order; if several logs were joined, give each episode its own id."
        )
    if "steps" not in steps or (steps["steps"] % 1).any():
        return _sorted_by(steps, strands)
    counter = steps["steps"]
    if not len(scattered) and ((counter[1:] > counter[:-1]) | (np.diff(strands) != 0)).all():
        return steps
    order = np.lexsort((counter, strands))
    repeats = (np.diff(strands[order]) == 0) & (np.diff(counter[order]) == 0)
    # Where a count repeats, one id stands for several episodes, and only the file's order tells them apart.
    return steps.select(np.lexsort((np.where(np.isin(strands, strands[order][1:][repeats]), 0, counter), strands)))


def strand_ends(steps: Steps) -> np.ndarray:
    """[rows]: where the file, environment or episode id changes."""
    return np.append(_changes(steps, "envs", "episodes"), True)


def counter_breaks(steps: Steps, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[rows] each: after which rows the step counter starts again, and after which it skips. `ends` are known ones."""
    nowhere = np.zeros(len(steps), bool)
    counter = steps["steps"].astype(np.float64) if "steps" in steps else np.zeros(len(steps))
    moves = np.where(ends, np.nan, np.diff(counter, append=np.nan))
    if not (moves > 0).any():
        return nowhere, nowhere
    stride = np.quantile(moves[moves > 0], 0.5, method="lower")
    restarts = (moves < 0) & (np.roll(counter, -1) <= counter.min() + _GAP * stride)
    if len(wrong := np.flatnonzero((moves <= 0) & ~restarts)) and "next_observations" not in steps:
        row = wrong[0]
        raise UserError(
            f"The step column goes from {counter[row]:g} to {counter[row + 1]:g} within an episode (row {row + 1}, "
            "counting from 0). Drop repeated rows, or add a column that names each row's episode or env_id.\n"
            f"If that column does not count steps: {setting('data.columns.steps', [])}"
        )
    return restarts, (moves > _GAP * stride) & ("next_observations" not in steps)


def clock_breaks(steps: Steps, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `counter_breaks`. A clock that often runs backwards is something else, and shows nothing."""
    nowhere = np.zeros(len(steps), bool)
    if "times" not in steps or "next_observations" in steps:
        return nowhere, nowhere
    waits = np.where(ends, np.nan, np.diff(steps["times"], append=np.nan))
    if not (waits > 0).any() or 4 * (waits < 0).sum() > (waits > 0).sum():
        return nowhere, nowhere
    usual = np.median(waits[waits > 0])
    for day in _DAYS:  # Midnight ends nothing.
        waits[(waits < 0) & (abs(waits + day - usual) < usual / 2)] += day
    # Stamps from two threads may be a little out of order.
    return waits < -_GAP * usual, pauses_in(waits)


def _changes(steps: Steps, *labels: Field) -> np.ndarray:
    columns = steps.only("pieces", *labels).fields.values()
    return np.logical_or.reduce([column[1:] != column[:-1] for column in columns])


def _strands(steps: Steps, *labels: Field) -> np.ndarray:
    """[rows]: the first row that has the same piece and labels."""
    starts = np.flatnonzero(np.append(True, _changes(steps, *labels)))
    codes = np.zeros(len(starts), np.int64)
    for column in steps.only("pieces", *labels).fields.values():
        firsts = column[starts]
        kinds, inverse = np.unique(firsts.astype(str) if firsts.dtype == object else firsts, return_inverse=True)
        codes = codes * len(kinds) + inverse
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.repeat(starts[first][inverse], np.diff(starts, append=len(steps)))


def _sorted_by(steps: Steps, key: np.ndarray) -> Steps:
    return steps.select(np.argsort(key, kind="stable")) if (np.diff(key) < 0).any() else steps
