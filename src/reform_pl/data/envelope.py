"""Where a log's observations and actions lie, and how fast its actions change. Checkpoints keep it."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from reform_pl.data.scaling import without_seams
from reform_pl.data.transitions import Transitions

_MOST_ROWS, _MOST_FRAMES, _MOST_RELATED = 100_000, 200, 100
# Not the very largest change, which one glitch or one unmarked reset would set.
_NEARLY_ALL = 0.999
# An action is a target for the entry of the state that stays this near it, in the action's own deviations.
_FOLLOWS = 0.5
# Entries are never taken to determine one another more closely than this, in their deviations.
_PLAY = 0.1


@dataclass(frozen=True)
class Envelope:
    """Plain lists, in the data's units with any seams moved. A span is [lowest, highest], each a list."""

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

    @classmethod
    def of(cls, data: Transitions) -> Self:
        data, found = without_seams(data), dict[str, Any]()
        if data.has_images:
            frames = data.cameras.frames if data.cameras else data.states
            found["colours"] = _span(_sample(frames, _MOST_FRAMES).mean((1, 2), dtype=np.float32))
        if data.states.ndim == 2 and data.states.shape[1]:
            states = data.states[_sample(data.state_index, _MOST_ROWS)]
            found |= {"states": _span(data.states), "targets": _targets(_sample(data.actions, _MOST_ROWS), states)}
            if states.shape[1] <= _MOST_RELATED:
                relations = _relations(states)
                found |= {"relations": relations.tolist(), "residuals": _span(states @ relations)}
        return cls(_span(data.actions), _max_step(data), frame_stack=data.frame_stack, **found)


def _sample(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: 1 + len(rows) // most]


def _span(rows: np.ndarray) -> list[list[float]]:
    return [rows.min(0).tolist(), rows.max(0).tolist()]


def _nearly_largest(sizes: np.ndarray) -> float:
    return float(np.quantile(sizes, _NEARLY_ALL, method="higher"))


def _max_step(data: Transitions) -> list[float]:
    """Among the steps in which an entry changes at all: a gripper may open once in thousands."""
    rows = _sample(np.flatnonzero(data.steps_left() > 1), _MOST_ROWS)
    changes, widths = abs(data.actions[rows + 1] - data.actions[rows]).T, np.ptp(data.actions, axis=0)
    return [
        _nearly_largest(one[one > 0]) if one.any() else float(width) for one, width in zip(changes, widths, strict=True)
    ]


def _targets(actions: np.ndarray, states: np.ndarray) -> list[list[float]]:
    actions, states = (_sample(one, _MOST_ROWS // 10).astype(np.float64) for one in (actions, states))
    squares = np.square(actions).mean(0)[:, None] - 2 * actions.T @ states / len(states) + np.square(states).mean(0)
    return [
        [entry, nearest, _nearly_largest(abs(actions[:, entry] - states[:, nearest]))]
        for entry, nearest in enumerate(squares.argmin(1).tolist())
        if abs(squares[entry, nearest]) < _FOLLOWS**2 * actions[:, entry].var()
    ]


def _relations(states: np.ndarray) -> np.ndarray:
    mean, deviation = states.mean(0, np.float64), states.std(0, np.float64)
    weights = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6 * (1 + abs(mean)))
    standard = (states - mean) * weights
    precision = np.linalg.inv(standard.T @ standard / len(states) + _PLAY**2 * np.eye(len(mean)))
    return weights[:, None] * precision / np.sqrt(np.diag(precision))
