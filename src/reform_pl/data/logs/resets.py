"""Resets that a log does not mark as ends: a vector environment's, and jumps of the whole state."""

from dataclasses import replace

import numpy as np

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.evidence import InQuestion, ordinary_rows, responds
from reform_pl.data.logs.order import END_FLAGS, strand_ends
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.suspects import BRIEF, FEWEST_ROWS, sampled

_FIRST_ROWS = 100_000  # A log with no unmarked reset among these is not searched further.
_NEARLY_ALL = 0.9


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


def with_unmarked_resets(source: LogSource, wrapping: list[int], catalogue: Catalogue) -> Steps:
    """`wrapping` are the entries that jump for another reason."""
    steps, checks = source.steps, catalogue.options.checks
    is_declared = "next_observations" in steps or source.log.pieces_are_episodes or steps.flag("timeouts").any()
    if Check.RESETS not in checks or is_declared or not source.has_vectors("observations"):
        return steps
    states, is_step = steps["observations"], ~steps["ends"] & ~steps["gaps"]
    if len(usual := sampled(np.flatnonzero(is_step), states.shape[1])) < FEWEST_ROWS:
        return steps
    moves, jumps = _Moves(states[usual], states[usual + 1], wrapping), np.zeros(len(steps), bool)
    for block in row_blocks(len(steps) - 1, states[0].nbytes) if moves.usual else ():
        if block.start > _FIRST_ROWS and not jumps.any():
            break
        found = moves(states[block], states[block.start + 1 : block.stop + 1])
        jumps[block] = is_step[block] & (found > max(0.5, 6 * moves.usual))
    rows = np.flatnonzero(jumps)
    is_brief = np.diff(rows) <= BRIEF  # What jumps away and back is no episode.
    jumps[rows[:-1][is_brief]] = jumps[rows[1:][is_brief]] = False
    before, at, after = (moves(*states[np.add(rows, [[n], [n + 1]]).clip(0, len(steps) - 1)]) for n in (-1, 0, 1))
    jumps[rows] &= at > 2 * np.maximum(before, after)  # Nor is what is only very fast.
    if not jumps.any() or not _are_resets(source, np.flatnonzero(jumps), usual, wrapping):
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


def _are_resets(source: LogSource, rows: np.ndarray, usual: np.ndarray, ignored: list[int]) -> bool:
    """Whether nothing goes on across the jumps after `rows`, and no action brings them about."""
    steps, states = source.steps, np.delete(source.steps["observations"][[usual, usual + 1]], ignored, axis=-1)
    some = sampled(rows, states.shape[-1])
    around = np.add(some, [[0], [1], [2]]).clip(max=len(steps) - 1)
    before, after, later = np.delete(steps["observations"][around], ignored, axis=-1)
    step = np.quantile(abs(states[1] - states[0]), _NEARLY_ALL, axis=0)
    stays = np.median(abs(after - before), axis=0) <= 2 * step
    # What is at its usual value on both sides, as a velocity at rest is, may have been set to it.
    is_elsewhere = np.median(abs(after - np.median(states[0], axis=0)), axis=0) > step
    returns = np.median(abs(later - before), axis=0) <= 2 * step  # As the force of an impact does.
    if (stays & is_elsewhere & (step > 0)).any() or (~stays & ~returns).sum() < 2:
        return False
    is_later = np.zeros(len(steps), bool)
    is_later[(rows[:, None] + np.arange(1, 2 * BRIEF + 1)).clip(max=len(steps) - 1)] = True
    in_question: InQuestion = {"observations": True, "rewards": True, "actions": is_later[:, None]}
    return bool(responds(source, some, in_question, ordinary_rows(steps, rows)).mean() <= 0.5)
