"""What real logs have: noise that hides an entry's rest, and waits in which nothing happens."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_closing, binary_opening

from reform_pl.agents.plan.parts import SPAN, Motion
from reform_pl.data.transitions import Transitions

_MOST_VALUES = 2_000_000
# At rest, an entry is about as far from itself after many steps as after one. It must rest a fifth of the time.
_MANY_STEPS, _QUIET, _ABOUT = 12, 0.2, 2.5
# The quiet fifth and the median of the distance between two readings, for noise with a deviation of 1.
_QUIET_DISTANCE, _MEDIAN_DISTANCE = 0.358, 0.954
_LEAST, _MOST = 0.003, 0.1  # In the entry's deviations. Less hides nothing, and more is no sensor's.
_BEYOND_NOISE = 6.0
_SMOOTH = 0.2  # The most that a position changes in a step, as a root mean square in its deviations.
_WAITING = 0.15  # Of the positions' usual speed.


def noise_levels(data: Transitions) -> np.ndarray:
    """[n]: the deviation of each entry's noise, in its own units; 0 where it never rests, or has none to speak of."""
    rows, levels = data.state_index[data.steps_left() >= _MANY_STEPS], np.zeros(data.states.shape[1])
    rows = rows[:: 1 + len(rows) * len(levels) // _MOST_VALUES]
    if not len(rows):
        return levels
    now = data.states[rows].astype(np.float64)
    soon, later = (abs(data.states[rows + steps] - now) for steps in (1, _MANY_STEPS))
    quiet = np.quantile(soon, _QUIET, axis=0)
    for entry in np.flatnonzero(np.quantile(later, _QUIET, axis=0) < _ABOUT * quiet):
        at_rest = later[:, entry] < 4 * quiet[entry] / _QUIET_DISTANCE
        levels[entry] = np.median(soon[at_rest, entry]) / _MEDIAN_DISTANCE
    levels *= (levels > _LEAST * now.std(0)) & (levels < _MOST * now.std(0))
    # A walking body's tilt trembles too. But noise would not keep a quaternion's length.
    return levels * ~Motion(data).orientations() if levels.any() else levels


def steadied(data: Transitions) -> Transitions:
    """Each noisy entry is its mean, for as long as it moves by no more than its noise would."""
    if not (levels := noise_levels(data)).any():
        return data
    states, rows = data.states.copy(), data.state_index
    ahead = rows + np.minimum(data.steps_left(), SPAN)
    for entry in np.flatnonzero(levels):
        values, begins = data.states[:, entry], np.ones(len(states), bool)
        begins[rows + 1] = abs(values[ahead] - values[rows]) > _BEYOND_NOISE * levels[entry]
        run = np.cumsum(begins) - 1
        states[:, entry] = (np.bincount(run, values) / np.bincount(run))[run]
    return replace(data, states=states)


def waits(data: Transitions) -> np.ndarray:
    """[N], bool: the steps of long stretches in which no position changes. Velocities and contacts may chatter."""
    speeds = np.zeros(len(data), np.float32)
    for values, deviation in zip(data.states.T, data.observation_moments()[1], strict=True):
        changes = abs(np.diff(values)[data.state_index]) / max(deviation, 1e-30)
        speeds += changes if np.square(changes).mean() < _SMOOTH**2 else 0
    is_slow = binary_closing(speeds < _WAITING * np.median(speeds), np.ones(2))
    return binary_opening(is_slow, np.ones(_MANY_STEPS))
