"""A log as a sequence of events, each of which takes one part from rest to rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reform_pl.data.transitions import Transitions

# A part moves while an entry changes by MOVING deviations in SPAN steps. It is an event if the net change is CHANGE.
SPAN, MOVING, CHANGE = 4, 0.03, 0.3
_LONGEST_PAUSE = 10
_LARGE = 1.5  # Among changes beyond this, the briefer event goes first, and the longer one keeps its other steps.


class Events(NamedTuple):
    """In the order of their ends. Each array is [events]."""

    part: np.ndarray
    first: np.ndarray  # The step in which the part begins to move,
    last: np.ndarray  # and the one after which it rests.


def find_events(data: Transitions, parts: Sequence[Sequence[int]]) -> Events:
    """Where parts move at once, as a drawer and the cube in it do, the event is that of the one which changes most."""
    deviation, left = data.observation_moments()[1].clip(min=1e-30), data.steps_left()
    found = []
    for number, part in enumerate(parts):
        values = data.states[:, list(part)] / deviation[list(part)]
        first, last = _movements(values, data.state_index, left)
        change = abs(values[data.state_index[last] + 1] - values[data.state_index[first]]).max(1)
        found.append(np.stack([np.full(len(first), number), first, last, change], 1)[change > CHANGE])
    number, first, last, change = np.concatenate(found).T
    taken, kept = np.zeros(len(data), bool), []
    for event in np.lexsort((last - first, -change.clip(max=_LARGE))):
        span = np.arange(first[event], last[event] + 1, dtype=int)
        if len(free := span[~taken[span]]) > len(span) / 2:
            taken[span] = True
            kept.append((number[event], free[0], free[-1]))
    return Events(*np.array(sorted(kept, key=lambda event: event[2]), int).reshape(-1, 3).T)


def _movements(values: np.ndarray, state_index: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last step of each run of movement. One that the end of its episode cuts short is left out."""
    moving = abs(values[state_index + np.minimum(left, SPAN)] - values[state_index]).max(1) > MOVING
    steps = np.flatnonzero(moving)
    if not len(steps):
        return steps, steps
    apart = (np.diff(steps) > _LONGEST_PAUSE + 1) | (np.diff(steps + left[steps]) != 0)
    first, last = steps[np.append(True, apart)], steps[np.append(apart, True)]
    return first[left[last] > 1], last[left[last] > 1]
