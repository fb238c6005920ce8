"""What real logs have: noise that hides an entry's rest, and waits in which nothing happens."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
from scipy.ndimage import binary_closing, binary_opening

from reform_pl.agents.plan.parts import Motion
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.data.transitions import Transitions


def normal_size(quantile: float) -> float:
    """That quantile of a standard normal number's size. The difference of two is larger by the root of 2."""
    return NormalDist().inv_cdf((1 + quantile) / 2)


def noise_levels(data: Transitions) -> np.ndarray:
    """[n]: the deviation of each entry's noise, in its own units; 0 where it never rests, or has none to speak of."""
    rows, levels = data.state_index[data.steps_left() >= SURVEY.rest_steps], np.zeros(data.states.shape[1])
    rows = rows[:: 1 + len(rows) * len(levels) // SURVEY.most_values]
    if not len(rows):
        return levels
    now = data.states[rows].astype(np.float64)
    soon, later = (abs(data.states[rows + steps] - now) for steps in (1, SURVEY.rest_steps))
    quiet = np.quantile(soon, SURVEY.quiet, axis=0)
    for entry in np.flatnonzero(np.quantile(later, SURVEY.quiet, axis=0) < SURVEY.about * quiet):
        at_rest = later[:, entry] < 4 * quiet[entry] / (2**0.5 * normal_size(SURVEY.quiet))
        levels[entry] = np.median(soon[at_rest, entry]) / (2**0.5 * normal_size(0.5))
    levels *= (levels > SURVEY.noise_levels[0] * now.std(0)) & (levels < SURVEY.noise_levels[1] * now.std(0))
    # A walking body's tilt trembles too. But noise would not keep a quaternion's length.
    return levels * ~Motion(data).orientations() if levels.any() else levels


def steadied(data: Transitions) -> Transitions:
    """Each noisy entry is its mean, for as long as it moves by no more than its noise would."""
    if not (levels := noise_levels(data)).any():
        return data
    states, rows = data.states.copy(), data.state_index
    ahead = rows + np.minimum(data.steps_left(), SURVEY.span)
    for entry in np.flatnonzero(levels):
        values, begins = data.states[:, entry], np.ones(len(states), bool)
        begins[rows + 1] = abs(values[ahead] - values[rows]) > SURVEY.beyond_noise * levels[entry]
        run = np.cumsum(begins) - 1
        states[:, entry] = (np.bincount(run, values) / np.bincount(run))[run]
    return replace(data, states=states)


def waits(data: Transitions) -> np.ndarray:
    """[N], bool: the steps of long stretches in which no position changes. Velocities and contacts may chatter."""
    speeds = np.zeros(len(data), np.float32)
    for values, deviation in zip(data.states.T, data.observation_moments()[1], strict=True):
        changes = abs(np.diff(values)[data.state_index]) / max(deviation, 1e-30)
        speeds += changes if np.square(changes).mean() < SURVEY.smooth**2 else 0
    is_slow = binary_closing(speeds < SURVEY.waiting * np.median(speeds), np.ones(2))
    return binary_opening(is_slow, np.ones(SURVEY.rest_steps))
