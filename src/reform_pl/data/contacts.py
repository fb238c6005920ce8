"""The gaps between things and whatever moves them, found from a log of states.

A thing rests unless the robot touches it. While it moves, the robot's place is therefore a linear function of what
rests, such as the thing's own place or that of its base. That fit's error is how far the robot is from the thing.
The two also turn together, at an angle that is always the same but for the thing's symmetry.
"""

import logging
from itertools import permutations, product
from typing import Any

import numpy as np

from reform_pl.data.angles import unwrapped
from reform_pl.data.statistics import MOST_RELATED
from reform_pl.data.transitions import Transitions

log = logging.getLogger(__name__)

_MOST_ROWS, _MOST_WORK, _ROWS_FOR_A_WEIGHT = 50_000, 10**10, 10  # The work is the rows times the entries cubed.
STILL, _MOVING = 0.002, 0.02  # A step, in the entry's deviations.
_OFTEN = 1 / 3  # An entry rests if so many of its steps are still.
# In deviations, or in radians. A gap is smaller in most steps of contact, and a term that varies less is left out.
_SLIGHT, _MOST = 0.15, 0.75
_SAME = 0.95  # Gaps that correlate more are one.
_RIDGE, _FITS, _MOST_SIDES = 1e-3, 4, 6


def find_contacts(data: Transitions) -> dict[str, Any]:
    """Under "gaps", [gaps, n + 1]: each one's weights on a state and its constant, in the robot's deviations.

    Under "turns", [turns, 3]: the entries of two angles' cosines, which their sines follow, and the thing's sides.
    """
    if data.has_images or (size := data.states.shape[1]) > MOST_RELATED:
        log.info("Contacts are sought only in states of up to %d entries, with no images.", MOST_RELATED)
        return {"gaps": [], "turns": []}
    data, rows = unwrapped(data), data.state_index[:: 1 + len(data) // min(_MOST_ROWS, _MOST_WORK // size**3)]
    now = data.states[rows].astype(np.float64)
    mean, deviation = now.mean(0), now.std(0)
    scale = np.where(varies := deviation > 1e-6 * (1 + abs(mean)), deviation, np.inf)
    states, steps = (now - mean) / scale, abs(data.states[rows + 1] - now) / scale
    rests = (steps < STILL).mean(0) > _OFTEN
    things, robot = np.flatnonzero(rests & varies), np.flatnonzero(~rests).tolist()
    fewest = _ROWS_FOR_A_WEIGHT * (len(things) + 1)
    moving = {int(thing): moves for thing in things if (moves := steps[:, thing] > _MOVING).sum() >= fewest}
    fits, layouts = [], _layouts(data, rows, things)
    for moves, entry in product(moving.values(), robot):
        fits.append(_gap(states[moves], entry, things))
        for layout in layouts if fits[-1][0] >= _SLIGHT else ():
            fits += [_gap(states[moves & layout], entry, things)] if (moves & layout).sum() >= fewest else []
    gaps: list[np.ndarray] = []
    for error, gap in sorted(fits, key=lambda fit: fit[0]):
        if error < _SLIGHT and not any(_is_alike(states, gap, other) for other in gaps):
            gaps.append(gap)
    turns = _turns(now, moving)
    log.info("Between the robot and what it moves there are %d gaps and %d angles.", len(gaps), len(turns))
    return {
        "gaps": [[*(gap[:-1] / scale).tolist(), float(gap[-1] - gap[:-1] @ (mean / scale))] for gap in gaps],
        "turns": turns,
    }


def _layouts(data: Transitions, rows: np.ndarray, things: np.ndarray) -> list[np.ndarray]:
    """[rows], bool, for each value of a switch that no episode changes. A mirrored world moves the other way."""
    now = data.states[rows][:, things]
    is_switch = ((now == now.min(0)) | (now == now.max(0))).all(0) & (now == data.states[rows + 1][:, things]).all(0)
    return [column == value for column in now[:, is_switch].T[:1] for value in (column.min(), column.max())]


def _is_alike(states: np.ndarray, gap: np.ndarray, other: np.ndarray) -> bool:
    ours, theirs = (states @ one[:-1] + one[-1] for one in (gap, other))
    return bool(abs(ours @ theirs) > _SAME * np.linalg.norm(ours) * np.linalg.norm(theirs))


def _gap(touching: np.ndarray, entry: int, things: np.ndarray) -> tuple[float, np.ndarray]:
    """From standardised states in which a thing moves: the size of the robot's `entry`'s gap, and its weights."""
    trusted = touching
    for _ in range(_FITS):
        gap, inputs = np.eye(1, touching.shape[1] + 1, entry)[0], trusted[:, things] - trusted[:, things].mean(0)
        squares = inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(len(things))
        gap[things] = -np.linalg.solve(squares, inputs.T @ trusted[:, entry])
        gap[-1] = -(trusted @ gap[:-1]).mean()
        errors = abs(touching @ gap[:-1] + gap[-1])
        # A slight term, such as the gripper's, could be large out of contact.
        things = things[abs(gap[things]) * inputs.std(0) > _SLIGHT]
        trusted = touching[errors <= 3 * np.median(errors)]  # Things also fall, and are knocked.
    is_its_mean = not len(things) and abs(gap[-1]) < _SLIGHT  # As a speed is, which only echoes the action.
    return np.inf if is_its_mean else float(np.quantile(errors, _MOST)), gap


def _turns(states: np.ndarray, moving: dict[int, np.ndarray]) -> list[list[int]]:
    points = states[:, :-1] + 1j * states[:, 1:]
    # A switch's two entries lie on the circle too, but only on its axes.
    angles = np.flatnonzero((abs(abs(points) - 1).max(0) < _MOVING) & ((points**2).imag.std(0) > _MOVING)).tolist()
    found: dict[frozenset[int], list[int]] = {}
    for hand, thing in permutations(angles, 2):
        for sides in range(_MOST_SIDES, 0, -1) if thing in moving else ():
            turned = (points[moving[thing], hand] / points[moving[thing], thing]) ** sides
            if np.quantile(abs(np.angle(turned * turned.mean().conj())), _MOST) < _SLIGHT * np.sqrt(sides):
                found[frozenset((hand, thing))] = [hand, thing, sides]
    return list(found.values())
