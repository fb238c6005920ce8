"""Warnings about data that loads, but may not be what its owner thinks."""

import logging

import numpy as np

from reform_pl.data.transitions import Transitions

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 100_000


def warn_if_flattened(key: str, values: np.ndarray) -> None:
    """Large numbers that change little, such as seconds since 1970, do not survive float32."""
    if values.dtype.kind not in "fiu" or values.dtype.itemsize < 4 or values.dtype == np.float32 or values.ndim > 2:
        return
    sample = values[:1000].reshape(len(values[:1000]), -1).astype(np.float64)
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(sample, axis=0)) > 1e-12 * np.abs(sample[1:])
        lost = changes & (np.diff(sample.astype(np.float32), axis=0) == 0)
    for column in np.flatnonzero((2 * lost.sum(0) > changes.sum(0)) & (np.abs(sample).max(0) > 1000)):
        log.warning(
            "%s is near %.10g, where float32 loses most of its changes. Subtract its first value, or leave it out.",
            *(key if sample.shape[1] == 1 else f"Column {column} of {key}", sample[0, column]),
        )


def warn_if_rewards_say_nothing(data: Transitions) -> None:
    # A constant reward still ranks episodes by their length, if they can end.
    if data.has_rewards and np.ptp(data.rewards) == 0 and (data.rewards[0] == 0 or data.masks.all()):
        log.warning(
            "Every reward is %g, so there is nothing to maximise. Use algo=bc, or make rewards with data.reward.",
            data.rewards[0],
        )


def warn_if_resets_are_unmarked(data: Transitions) -> None:
    """At a reset, most of an observation moves much further than in any usual step."""
    rows = data.state_index[:_SAMPLE_ROWS][data.masks[:_SAMPLE_ROWS] > 0]
    if data.states.ndim > 2 or not data.states.size or len(rows) < 20:
        return
    rows = rows[: 1 + 1_000_000 // data.states.shape[1]]
    states = data.states[rows]
    if not (varies := states.std(0) > 0).any():
        return
    moves = np.median(np.abs(data.states[rows + 1] - states)[:, varies] / states.std(0)[varies], axis=1)
    usual = np.quantile(moves, 0.9)
    if usual > 0 and len(jumps := np.flatnonzero(moves > max(0.5, 6 * usual))):
        log.warning(
            "Observations jump within an episode, as they do at a reset, %d times in the first %s steps (first after "
            "row %d). If episodes end there, add a column that says so: episode, timeout or terminal.",
            *(len(jumps), f"{len(rows):,}", rows[jumps[0]]),
        )
