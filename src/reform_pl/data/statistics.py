"""Where a log's observations and actions lie, and how fast its actions change. Checkpoints keep it."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np

from reform_pl.data.angles import unwrapped
from reform_pl.data.array_checks import row_blocks
from reform_pl.data.suspects import FEWEST_ROWS, NEARLY_ALL
from reform_pl.data.transitions import Transitions

_MOST_ROWS, _MOST_FRAMES = 100_000, 200
MOST_RELATED = 100  # Entries of a state, for anything that fits each of them to all the others.
# An action is a target for the entry of the state that stays this near it, in the action's own deviations.
_FOLLOWS = 0.5
# Entries are never taken to determine one another more closely than this, in their deviations.
_PLAY = 0.1


@dataclass(frozen=True)
class DatasetStatistics:
    """Plain lists, in the data's units with any angles unwrapped. A span is [lowest, highest], each a list."""

    actions: list[list[float]]  # A span.
    max_step: list[float]
    # For each action that is a target position: its entry, that of the state which follows it, and how far it leads.
    targets: list[list[float]] = field(default_factory=list)
    states: list[list[float]] = field(default_factory=list)  # A span, of one frame of a stack.
    # [n, n]. Column i of state @ relations is what the other entries do not explain of entry i.
    relations: list[list[float]] = field(default_factory=list)
    residuals: list[list[float]] = field(default_factory=list)  # Their span.
    colours: list[list[float]] = field(default_factory=list)  # The span of each channel's mean over an image.
    frame_stack: int = 1
    switches: list[list[float]] = field(default_factory=list)  # For each action with two values: its entry, and those.
    stills: list[int] = field(default_factory=list)  # For each camera, the most steps in a row with one picture.

    @classmethod
    def of(cls, data: Transitions) -> Self:
        data, found = unwrapped(data), dict[str, Any]()
        if data.has_images:
            frames = data.cameras.frames if data.cameras else data.states
            found["colours"] = _span(_sample(frames, _MOST_FRAMES).mean((1, 2), dtype=np.float32))
            found["stills"] = _stills(data)
        if data.states.ndim == 2 and data.states.shape[1]:
            rows = _sample(np.arange(len(data)) if data.weights is None else np.flatnonzero(data.weights), _MOST_ROWS)
            states = data.states[data.state_index[rows]]
            found |= {"states": _span(data.states), "targets": find_targets(data.actions[rows], states)}
            if states.shape[1] <= MOST_RELATED:
                relations = _relations(states, data.schema.parked if data.schema else [])
                found |= {"relations": relations.tolist(), "residuals": _span(states @ relations)}
        return cls(
            _span(data.actions), _max_step(data), frame_stack=data.frame_stack, switches=_switches(data), **found
        )


def _sample(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: 1 + len(rows) // most]


def _span(rows: np.ndarray) -> list[list[float]]:
    return [rows.min(0).tolist(), rows.max(0).tolist()]


def _nearly_largest(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes, NEARLY_ALL, method="higher"))


def _max_step(data: Transitions) -> list[float]:
    """Among the steps in which an entry changes at all: a gripper may open once in thousands."""
    rows = _sample(np.flatnonzero(data.steps_left() > 1), _MOST_ROWS)
    changes, widths = abs(data.actions[rows + 1] - data.actions[rows]).T, np.ptp(data.actions, axis=0)
    return [
        _nearly_largest(one[one > 0]) if one.any() else float(width) for one, width in zip(changes, widths, strict=True)
    ]


def _switches(data: Transitions) -> list[list[float]]:
    low, high = data.actions.min(0), data.actions.max(0)
    is_two = (low < high) & (len(data) >= FEWEST_ROWS)
    for rows in row_blocks(len(data), data.actions[0].nbytes):
        is_two &= ((data.actions[rows] == low) | (data.actions[rows] == high)).all(0) if is_two.any() else False
    return [[entry, float(low[entry]), float(high[entry])] for entry in np.flatnonzero(is_two).tolist()]


def _stills(data: Transitions) -> list[int]:
    if not data.cameras:
        return []
    index, longest = data.cameras.index[data.state_index[:_MOST_ROWS]], []
    for frames in data.cameras.by_name().values():
        changes = np.flatnonzero([not np.array_equal(frames[one], frames[other]) for one, other in pairwise(index)])
        longest.append(int(np.diff(changes, prepend=-1, append=len(index) - 1).max()))
    return longest


def mean_square_differences(actions: np.ndarray, states: np.ndarray) -> np.ndarray:
    """[rows, action_dim] and [rows, n] -> [action_dim, n]"""
    actions, states = actions.astype(np.float64), states.astype(np.float64)
    return np.square(actions).mean(0)[:, None] - 2 * actions.T @ states / len(states) + np.square(states).mean(0)


def find_targets(actions: np.ndarray, states: np.ndarray) -> list[list[float]]:
    """As `DatasetStatistics.targets`."""
    actions, states = (_sample(one, _MOST_ROWS // 10).astype(np.float64) for one in (actions, states))
    squares = mean_square_differences(actions, states)

    def lead(entry: int, joint: int) -> float:
        return _nearly_largest(abs(actions[:, entry] - states[:, joint]))

    found = {
        entry: [entry, nearest, lead(entry, nearest)]
        for entry, nearest in enumerate(squares.argmin(1).tolist())
        if abs(squares[entry, nearest]) < _FOLLOWS**2 * actions[:, entry].var()
    }
    # A parked joint never shows that it follows, but it stands in line with those that do.
    offsets, leads = {joint - entry for entry, joint, _ in found.values()}, [one[2] for one in found.values()]
    for entry in range(actions.shape[1]) if len(offsets) == 1 and len(found) > 1 else ():
        joint = entry + int(*offsets)
        if entry not in found and 0 <= joint < states.shape[1] and (own := lead(entry, joint)) <= max(leads):
            found[entry] = [entry, joint, max(own, float(np.median(leads)))]
    return sorted(found.values())


def _relations(states: np.ndarray, parked: list[int]) -> np.ndarray:
    mean, deviation = states.mean(0, np.float64), states.std(0, np.float64)
    weights = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6 * (1 + abs(mean)))
    weights[parked] = 0
    standard = (states - mean) * weights
    precision = np.linalg.inv(standard.T @ standard / len(states) + _PLAY**2 * np.eye(len(mean)))
    return weights[:, None] * precision / np.sqrt(np.diag(precision))


def parked_scale(widths: np.ndarray) -> np.ndarray:
    """Of entries whose range is only noise. It is large enough that resting many such widths away hardly shows."""
    return np.maximum(1, 100 * widths)


def echoes(data: Transitions) -> np.ndarray:
    """[n], up to 1: how much of each entry only repeats the last action, as a joint's speed does under a servo.

    Both that action and the state's last change must explain it. A position may follow a target, but it is no rate.
    None is sought in a state of more than `MOST_RELATED` entries.
    """
    if (size := data.states.shape[1]) > MOST_RELATED:
        return np.zeros(size)
    rows = _sample(np.arange(len(data)), _MOST_ROWS)
    before, after = (data.states[data.state_index[rows] + later].astype(np.float64) for later in (0, 1))
    change, after = after - before, after - after.mean(0)

    def unexplained(causes: np.ndarray) -> np.ndarray:
        causes = causes - causes.mean(0, np.float64)
        spare = max(1, len(rows) - 1 - causes.shape[1]) / len(rows)  # In a short log anything explains much.
        return (after - causes @ np.linalg.lstsq(causes, after, rcond=None)[0]).var(0) / spare

    left = np.maximum(unexplained(data.actions[rows]), unexplained(change))
    return 1 - np.divide(left, after.var(0), out=np.ones_like(left), where=after.var(0) > 0).clip(max=1)
