"""Finding the world's parts in a log: the entries that stay where they are put, grouped by when they move.

Every measure is in an entry's own deviations, so its place, scale and offset do not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from reform_pl.agents.plan.settings import SURVEY
from reform_pl.data.transitions import Transitions

Grouping = tuple[tuple[int, ...], ...]


class Events(NamedTuple):
    """In the order of their ends. Each array is [events]."""

    part: np.ndarray
    first: np.ndarray  # The step in which the part begins to move,
    last: np.ndarray  # and the one after which it rests.


def find_events(data: Transitions, parts: Sequence[Sequence[int]], deviation: np.ndarray | None = None) -> Events:
    """Where parts move at once, as a drawer and the cube in it do, the event is that of the one which changes most."""
    deviation = data.observation_moments()[1].clip(min=1e-30) if deviation is None else deviation
    left = data.steps_left()
    found = []
    for number, part in enumerate(parts):
        values = data.states[:, list(part)] / deviation[list(part)]
        first, last = _movements(values, data.state_index, left)
        change = abs(values[data.state_index[last] + 1] - values[data.state_index[first]]).max(1)
        found.append(np.stack([np.full(len(first), number), first, last, change], 1)[change > SURVEY.change])
    number, first, last, change = np.concatenate(found).T
    taken, kept = np.zeros(len(data), bool), []
    for event in np.lexsort((last - first, -change.clip(max=SURVEY.large))):
        span = np.arange(first[event], last[event] + 1, dtype=int)
        if len(free := span[~taken[span]]) > len(span) / 2:
            taken[span] = True
            kept.append((number[event], free[0], free[-1]))
    return Events(*np.array(sorted(kept, key=lambda event: event[2]), int).reshape(-1, 3).T)


def _movements(values: np.ndarray, state_index: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last step of each run of movement. One that the end of its episode cuts short is left out."""
    moving = abs(values[state_index + np.minimum(left, SURVEY.span)] - values[state_index]).max(1) > SURVEY.moving
    steps = np.flatnonzero(moving)
    if not len(steps):
        return steps, steps
    apart = (np.diff(steps) > SURVEY.longest_pause + 1) | (np.diff(steps + left[steps]) != 0)
    first, last = steps[np.append(True, apart)], steps[np.append(apart, True)]
    return first[left[last] > 1], last[left[last] > 1]


class Motion:
    """A sample of a log's states, and of how they go on to move."""

    def __init__(self, data: Transitions) -> None:
        steps = np.flatnonzero(data.steps_left() >= SURVEY.lag)
        steps = steps[:: 1 + len(steps) // min(SURVEY.most_rows, SURVEY.most_values // data.states.shape[1])]
        rows = data.state_index[steps]
        self.recent_actions = np.hstack([data.actions[(steps - ago).clip(0)] for ago in SURVEY.ago]).astype(np.float64)
        now = data.states[rows].astype(np.float64)
        mean, deviation = (now.mean(0), now.std(0)) if len(rows) > 1 else (np.zeros(now.shape[1]),) * 2
        self.varies = deviation > 1e-6 * abs(mean) + 1e-30
        scale = np.where(self.varies, deviation, np.inf)
        self.values = (now - mean) / scale
        starts = data.state_index[data.episode_starts]
        self.starts, self.first_steps = (
            (data.states[starts] - mean) / scale,
            abs(data.states[starts + 1] - data.states[starts]) / scale,
        )
        self.soon, self.later, self.last = (
            abs(data.states[rows + steps] - now) / scale for steps in (SURVEY.span, SURVEY.rest_steps, SURVEY.lag)
        )

    def rests(self) -> np.ndarray:
        """[entries], bool"""
        return np.quantile(self.later, SURVEY.quiet, axis=0) < SURVEY.rest * self.later.mean(0)

    def lasts(self) -> np.ndarray:
        """[entries]: about the correlation of each with its own later value."""
        return 1 - np.square(self.last).mean(0) / 2

    def commanded(self) -> np.ndarray:
        """[entries]: the fraction of each one's variance that the last few actions explain."""
        actions = self.recent_actions - self.recent_actions.mean(0)
        return (actions @ np.linalg.lstsq(actions, self.values, rcond=None)[0]).var(0)

    def at_rest(self, entry: int, beside: Sequence[int] = ()) -> np.ndarray:
        """The values of `entry` while it rests, and those `beside` it do."""
        values = self.values[self.last[:, [entry, *beside]].max(1) < SURVEY.moving, entry]
        return values if len(values) else np.zeros(1)

    def begins_elsewhere(self, entry: int) -> bool:
        """Whether it begins each episode still, and far from where it mostly rests, as a door that is opened does."""
        away = abs(self.starts[:, entry] - np.median(self.at_rest(entry)))
        return bool(
            np.mean((away > 2 * SURVEY.spread) & (self.first_steps[:, entry] < SURVEY.moving / SURVEY.span)) > 0.5
        )

    def steered(self, part: list[int]) -> list[int]:
        """Without the entries that only change by accident while the others follow the hand, as a box's yaw may."""
        moving = self.values[self.soon[:, part].max(1) > SURVEY.moving]
        inside = moving[:, part] - moving[:, part].mean(0)
        outside = np.delete(moving - moving.mean(0), part, 1)
        explained = (outside @ np.linalg.lstsq(outside, inside, rcond=None)[0]).var(0) / inside.var(0).clip(min=1e-30)
        return np.array(part)[explained > SURVEY.accidental].tolist() if explained.max() > SURVEY.steered else part

    def distinct(self) -> np.ndarray:
        """[entries], bool: those that vary, and are no copy of an earlier one, as a switch's second entry is."""
        alike = abs(self.values.T @ self.values) > 0.9999 * len(self.values)
        return self.varies & ~np.tril(alike, -1).any(1)

    def orientations(self) -> np.ndarray:
        """[entries], bool: those of a quaternion, or of a cosine and a sine, whose squares add up to a constant."""
        values = self.values[:, (distinct := self.distinct())]
        squares = values**2 - 1
        squares -= values * (squares * values).mean(0)
        bends = squares.std(0) > 1e-3  # A switch's square is a line.
        columns = np.hstack([squares[:, bends] / squares[:, bends].std(0), values])
        gram = columns.T @ columns / len(columns) + 1e-9 * np.eye(columns.shape[1])
        unexplained = 1 / np.diag(np.linalg.inv(gram))[: bends.sum()]
        return np.isin(np.arange(len(distinct)), np.flatnonzero(distinct)[bends][unexplained < 1e-3])


def find_parts(data: Transitions) -> Grouping:
    """The things that rest between events; or else the place of a body that roams; or nothing."""
    motion = Motion(data)
    if not motion.varies.any():
        return ()
    usable = motion.distinct() & ~motion.orientations()
    resting, lasts = np.flatnonzero(usable & motion.rests()).tolist(), motion.lasts()
    commanded = motion.commanded()

    def is_an_objects(entry: int) -> bool:
        if motion.at_rest(entry).std() <= SURVEY.spread and not motion.begins_elsewhere(entry):
            return False
        if lasts[entry] > SURVEY.lasts or commanded[entry] < SURVEY.commanded:
            return True
        return (
            len(data) < SURVEY.short * data.episodes
            and commanded[entry] < SURVEY.commanded_if_seldom
            and len(find_events(data, [[entry]]).part) <= SURVEY.seldom * data.episodes
        )

    if cores := list(filter(is_an_objects, resting)):
        others = [entry for entry in resting if entry not in cores]
        parts = [sorted(part + _companions(motion, part, others)) for part in _grouped(motion, cores)]
        return tuple(tuple(motion.steered(part) if len(part) > 1 else part) for part in parts)
    drifts = motion.last.mean(0) > SURVEY.drifts * motion.soon.mean(0)
    place = np.flatnonzero(usable & drifts & (lasts > SURVEY.place_lasts)).tolist()
    return (tuple(place),) if 0 < len(place) <= SURVEY.place_entries else ()


def roams(data: Transitions, parts: Grouping) -> bool:
    """Whether the parts are a single one that never rests."""
    motion = Motion(data)
    return len(parts) == 1 and bool(motion.varies.any()) and not motion.rests()[list(parts[0])].any()


def _grouped(motion: Motion, entries: list[int]) -> list[list[int]]:
    """Those whose times of moving correlate."""
    moves = (motion.soon[:, entries] > SURVEY.moving).astype(float)
    moves = (moves - moves.mean(0)) / moves.std(0).clip(min=1e-9)
    count, labels = connected_components(moves.T @ moves > SURVEY.together * len(moves))
    return [[entry for entry, own in zip(entries, labels, strict=True) if own == label] for label in range(count)]


def _companions(motion: Motion, part: list[int], candidates: list[int]) -> list[int]:
    """Entries such as a cube's height, which mostly returns to the table's, but moves only when the cube does."""
    moves = motion.soon[:, part].max(1) > SURVEY.moving / 3
    found = []
    for entry in candidates:
        only_with = motion.soon[moves, entry].sum() > SURVEY.only_with * motion.soon[:, entry].sum()
        rests = motion.at_rest(entry, part)
        if only_with and np.mean(abs(rests - np.median(rests)) > SURVEY.change) > SURVEY.elsewhere:
            found.append(entry)
    return found
