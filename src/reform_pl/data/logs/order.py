"""Which rows are steps at all, as padding and resets are not, and in what order they happened."""

from dataclasses import replace

import numpy as np

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.formats.clocks import pauses_in
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.steps import Source, Steps
from reform_pl.data.suspects import FEWEST_ROWS, sampled
from reform_pl.utils.errors import UserError

END_FLAGS = ("terminals", "dones", "timeouts", "episode_ends")
# A counter that moves by more than this many of its usual strides has skipped a step.
_GAP = 1.5
_FIRST_ROWS = 100_000  # A log with no unmarked reset among these is not searched further.
_NEARLY_ALL = 0.9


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
            "counting from 0). Drop repeated rows, or add a column that names each row's episode or env_id."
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
    # Stamps from two threads may be a little out of order.
    restarts = waits < -_GAP * np.median(waits[waits > 0])
    return restarts, pauses_in(waits)


def _changes(steps: Steps, *labels: str) -> np.ndarray:
    columns = [steps[name] for name in ("pieces", *labels) if name in steps]
    return np.logical_or.reduce([column[1:] != column[:-1] for column in columns])


def _strands(steps: Steps, *labels: str) -> np.ndarray:
    """[rows]: the first row that has the same piece and labels."""
    starts = np.flatnonzero(np.append(True, _changes(steps, *labels)))
    codes = np.zeros(len(starts), np.int64)
    for name in ("pieces", *labels):
        if name in steps:
            firsts = steps[name][starts]
            kinds, inverse = np.unique(firsts.astype(str) if firsts.dtype == object else firsts, return_inverse=True)
            codes = codes * len(kinds) + inverse
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.repeat(starts[first][inverse], np.diff(starts, append=len(steps)))


def _sorted_by(steps: Steps, key: np.ndarray) -> Steps:
    return steps.select(np.argsort(key, kind="stable")) if (np.diff(key) < 0).any() else steps


class _Moves:
    """How far most of a state's entries move, in their deviations. At a reset that is far more than in any step."""

    def __init__(self, now: np.ndarray, later: np.ndarray, ignored: list[int]) -> None:
        """`now` and `later` [steps, n] are either side of some usual steps."""
        deviations = np.nanstd(now, axis=0)
        deviations[ignored] = 0
        self._entries = np.flatnonzero(deviations > 0)
        self._deviations = deviations[self._entries]
        self.usual = float(np.nanquantile(self(now, later), _NEARLY_ALL))

    def __call__(self, now: np.ndarray, later: np.ndarray) -> np.ndarray:
        if not len(self._entries):
            return np.zeros(len(now))
        moves, middle = abs(later - now)[:, self._entries] / self._deviations, (len(self._entries) - 1) // 2
        return np.partition(moves, middle, axis=1)[:, middle]


def without_autoresets(steps: Steps, checks: Checks) -> Steps:
    """A vector environment resets in the step after an end, or else in that step, whose next observation is lost."""
    ended, states = steps.flag(*END_FLAGS), steps["observations"]
    goes_on = ~strand_ends(steps.only("pieces", "envs"))
    ends = np.flatnonzero(ended[:-1] & goes_on[:-1] & ~ended[1:] & steps["acted"][1:])
    if Check.AUTORESETS not in checks or steps.pieces_are_episodes or len(ends) < 2:
        return steps
    flat = states.reshape(len(states), -1)
    following = steps["next_observations"].reshape(len(states), -1) if "next_observations" in steps else None
    usual = sampled(np.flatnonzero(goes_on & ~ended & ~np.roll(ended, 1)), flat.shape[1])
    if not len(usual) or (following is not None and following.shape != flat.shape):
        return steps

    def sides(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        later = flat[(rows + 1) % len(flat)] if following is None else following[rows]
        return flat[rows].astype(np.float32), later.astype(np.float32)

    some = sampled(ends, flat.shape[1])
    if following is not None and (following[some] != flat[some + 1]).any():
        return steps
    moves = _Moves(*sides(usual), [])
    in_end, after_end = (np.median(moves(*sides(rows))) > 2 * moves.usual for rows in (some, some + 1))
    rewards = steps["rewards"] if "rewards" in steps else np.zeros(len(steps))
    is_unrewarded = not rewards[ends + 1].any()
    stands_out = following is not None and len(ends) > 2 and (rewards[usual] != 0).mean() > _NEARLY_ALL
    if is_unrewarded and not in_end and (after_end or stands_out):
        checks.repaired(Check.AUTORESETS, f"{len(ends):,} steps only reset the environment, and are left out.")
        # Such a row has its episode's final observation, which may be nowhere else.
        is_final = (following is None) & ~strand_ends(steps)[ends]
        acted = steps["acted"].copy()
        acted[ends + 1] = False
        kept = np.delete(np.arange(len(steps)), ends[~is_final] + 1)
        return replace(steps, fields=steps.fields | {"acted": acted}).select(kept)
    if in_end and following is not None:
        found = f"At {len(ends):,} ends the next observation is the next episode's first, and is not used."
        checks.repaired(Check.AUTORESETS, found)
        return replace(steps, fields=steps.fields | {"followed": steps["followed"] & ~ended})
    return steps


def with_unmarked_resets(source: Source, wrapping: list[int], catalogue: Catalogue) -> Steps:
    """`wrapping` are the entries that jump for another reason."""
    steps, checks = source.steps, catalogue.options.checks
    has_own_successors = "next_observations" in steps or source.log.pieces_are_episodes
    if Check.RESETS not in checks or has_own_successors or not source.has_vectors("observations"):
        return steps
    states, is_step = steps["observations"], ~steps["ends"] & ~steps["gaps"]
    if len(usual := sampled(np.flatnonzero(is_step), states.shape[1])) < FEWEST_ROWS:
        return steps
    moves, jumps = _Moves(states[usual], states[usual + 1], wrapping), np.zeros(len(steps), bool)
    for rows in row_blocks(len(steps) - 1, states[0].nbytes) if moves.usual else ():
        if rows.start > _FIRST_ROWS and not jumps.any():
            break
        found = moves(states[rows], states[rows.start + 1 : rows.stop + 1])
        jumps[rows] = is_step[rows] & (found > max(0.5, 6 * moves.usual))
    if not jumps.any():
        return steps
    # One glitch in a folder of episodes does not end one, as it would with data.reward=end.
    pieces = strand_ends(steps.only("pieces", "envs"))
    are_ends = "episodes" not in steps and (steps["ends"] == pieces).all() and jumps.sum() >= pieces.sum()
    first = catalogue.place(steps, int(jumps.argmax()))
    checks.repaired(
        Check.RESETS,
        f"Observations jump as at a reset {jumps.sum():,} times, first after {first}. "
        f"{'An episode ends at each' if are_ends else 'No transition is made across them'}.",
    )
    marked = {name: steps[name] | jumps for name in (("ends", "lasts") if are_ends else ("gaps",))}
    return replace(steps, fields=steps.fields | marked)
