"""What stands still: entries that are parked, and the steps before a demonstration begins."""

import numpy as np

from reform_pl.data.cameras import Cameras, changed_fraction
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.evidence import explained, ordinary_rows, responds, step_rows
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.schema import labels
from reform_pl.data.suspects import TAIL, find_parked, sampled
from reform_pl.utils.errors import abridged

_AT_ALL = 0.1  # An entry matters if the actions explain this much of its changes.
_IDLE_ROWS = 10
# An entry is at rest within this fraction of its range, or within its noise, up to the second fraction.
_AT_REST, _MOST_NOISE = 0.002, 0.02
_STILL_PIXELS = 0.001


def parked_entries(sources: list[LogSource], checks: Checks) -> list[int]:
    """Those of the observation whose only change is noise, which nothing else in the log has to do with."""
    if Check.PARKED_ENTRIES not in checks or not sources[0].has_vectors("observations"):
        return []
    names, sides = labels(sources[0].located.naming["observations"]), []
    for steps in (source.steps for source in sources):
        rows = sampled(step_rows(steps), len(names))
        sides.append(steps["observations"][[rows, rows + 1]])
    parked = find_parked(*np.concatenate(sides, axis=1))
    for source in sources:
        parked = parked[~_matter(source, parked)] if len(parked) else parked
    if len(parked):
        found = f"These entries hardly vary, and are not magnified: {abridged([names[entry] for entry in parked])}."
        checks.repaired(Check.PARKED_ENTRIES, found)
    return parked.tolist()


def _matter(source: LogSource, entries: np.ndarray) -> np.ndarray:
    """[entries]: whether the actions move each or heed it, or the rest responds where it changes."""
    steps, states, actions = source.steps, source.steps["observations"], source.steps["actions"]
    rows = ordinary_rows(steps, np.zeros(0, int))
    moves = (states[rows + 1] - states[rows])[:, entries]
    found = explained(moves, states[rows], actions[rows], actions[rows + 1]) > _AT_ALL

    rows = step_rows(steps)
    changes = {place: rows[np.diff(states[:, entry])[rows] != 0] for place, entry in enumerate(entries)}
    if changes := {place: some for place, some in changes.items() if 0 < len(some) < TAIL * len(rows)}:
        events, hidden = np.unique(np.concatenate(list(changes.values()))), np.isin(range(states.shape[1]), entries)
        is_real = responds(source, events, {"observations": hidden}, ordinary_rows(steps, events))
        for place, some in changes.items():
            found[place] |= is_real[np.searchsorted(events, some)].mean() > 0.5
    return found


def without_idle_starts(source: LogSource, cameras: Cameras | None, parked: list[int], options: LogOptions) -> Steps:
    """A policy that has learned to wait at the start may wait for ever, since nothing tells it when to go.

    A log with rewards says itself what waiting is worth, and a plant that is logged once may well start at rest.
    """
    steps, checks = source.steps, options.checks
    stops = np.flatnonzero(steps["ends"]) + 1
    starts = np.append(0, stops[:-1])
    starts, stops = (one[stops - starts > _IDLE_ROWS + 1] for one in (starts, stops))
    is_rewarded = "rewards" in steps and not options.reward_rule and np.ptp(steps["rewards"]) > 0
    if Check.IDLE_STARTS not in checks or is_rewarded or len(starts) < 2 or steps["observations"].ndim > 2:
        return steps
    states, actions = steps["observations"], steps["actions"]
    limits = [_rest_limits(values, starts) for values in (states, actions)]
    limits[0][parked] = np.inf
    limits[1][_parked_actions(steps)] = np.inf

    def has_moved(field: int, rows: slice | np.ndarray, start: int | np.ndarray) -> np.ndarray:
        values = (states, actions)[field]
        return (abs(values[rows] - values[start]) > limits[field]).any(1)

    at_rest = ~has_moved(0, starts + _IDLE_ROWS, starts) & ~has_moved(1, starts + _IDLE_ROWS - 1, starts)
    idle, episodes = np.zeros(len(steps), bool), 0
    for start, stop in zip(starts[at_rest], stops[at_rest], strict=True):
        first = start + int((has_moved(1, slice(start, stop), start) & steps["acted"][start:stop]).argmax())
        # If the world changes first, the wait was for that.
        is_a_wait = bool(has_moved(0, slice(start, first + 1), start).any())
        if cameras and not is_a_wait:
            is_a_wait = changed_fraction(*cameras.frames[cameras.index[[start, first]]]) > _STILL_PIXELS
        if first - start >= _IDLE_ROWS and not is_a_wait:
            idle[start:first], episodes = True, episodes + 1
    if 2 * episodes <= len(starts):  # Then it is no habit, and a policy does not learn it as one.
        return steps
    found = f"{episodes:,} episodes start with steps in which nothing moves. Those {idle.sum():,} rows are left out."
    checks.repaired(Check.IDLE_STARTS, found)
    return steps.leaving_out(idle)


def _rest_limits(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """[n]: how far each entry may stray from its first value. Second differences show noise, and not a slow start."""
    widths = np.ptp(sampled(values, values.shape[1]), axis=0)
    beginnings = values[sampled(starts, _IDLE_ROWS * values.shape[1])[:, None] + np.arange(_IDLE_ROWS)]
    noise = np.quantile(abs(np.diff(beginnings, 2, axis=1)), 0.75, axis=(0, 1))
    return np.clip(2.5 * noise, _AT_REST * widths, _MOST_NOISE * widths)


def _parked_actions(steps: Steps) -> np.ndarray:
    rows = step_rows(steps)
    rows = sampled(rows[steps["acted"][rows + 1]], steps["actions"].shape[1])
    return find_parked(steps["actions"][rows], steps["actions"][rows + 1])
