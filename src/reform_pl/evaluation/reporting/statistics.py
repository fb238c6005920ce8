"""Aggregate statistics for few runs on many tasks (Agarwal et al., 2021).

Scores come as one array for each task, with one entry for each run; tasks may have different numbers of runs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

RESAMPLES = 2000
Scores = Sequence[np.ndarray]


class Estimate(NamedTuple):
    """A value and its 95% interval: scalars, or arrays for a profile."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def iqm(pooled: np.ndarray) -> np.ndarray:
    """The mean of the middle half, over the last axis."""
    return trim_mean(pooled, 0.25, axis=-1)


def mean(pooled: np.ndarray) -> np.ndarray:
    return pooled.mean(-1)


def optimality_gap(pooled: np.ndarray) -> np.ndarray:
    return 1 - np.minimum(pooled, 1).mean(-1)


def profile(pooled: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The share of scores strictly above each threshold: [..., scores] -> [..., thresholds]."""
    return np.stack([(pooled > threshold).mean(-1) for threshold in thresholds], axis=-1)


def estimate(statistic: Callable[[np.ndarray], np.ndarray], scores: Scores) -> Estimate:
    """A statistic of the pooled scores, with a percentile bootstrap that resamples runs within each task."""
    rng = np.random.default_rng(0)
    resampled = np.concatenate([_resample(runs, rng) for runs in scores], axis=-1)
    return _with_interval(statistic(np.concatenate(scores)), statistic(resampled))


def probability_of_improvement(ours: Scores, theirs: Scores) -> Estimate:
    """How often one of our runs beats one of theirs on the same task, with ties as a half, averaged over tasks."""
    rng = np.random.default_rng(0)
    pairs = list(zip(ours, theirs, strict=True))
    resampled = [_wins(_resample(x, rng), _resample(y, rng)) for x, y in pairs]
    return _with_interval(np.mean([_wins(x, y) for x, y in pairs], axis=0), np.mean(resampled, axis=0))


def _wins(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return (np.sign(ours[..., :, None] - theirs[..., None, :]).mean((-1, -2)) + 1) / 2


def _resample(runs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # scipy.stats.bootstrap would refuse a task with a single run.
    return rng.choice(runs, size=(RESAMPLES, len(runs)))


def _with_interval(value: np.ndarray, resampled: np.ndarray) -> Estimate:
    return Estimate(value, *np.percentile(resampled, [2.5, 97.5], axis=0))
