"""The report's numbers: aggregate statistics for few runs on many tasks (Agarwal et al., 2021)."""

from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import trim_mean

from reform_pl.evaluation.reporting.grouping import Gathered, Grid, Task, group_by

RESAMPLES = 2000
Scores = Sequence[np.ndarray]
FORMAT_VERSION = 1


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


AGGREGATES = {"iqm": iqm, "mean": mean, "optimality_gap": optimality_gap}


def profile(pooled: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The fraction of scores strictly above each threshold: [..., scores] -> [..., thresholds]."""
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


def tasks_by_quality(grid: Grid) -> dict[str, list[Task]]:
    def quality(task: Task) -> str:
        ending = task.env.rpartition("-")[2]
        return ending if ending in ("clean", "noisy") else "other"

    return dict(sorted(group_by(grid.cells, quality).items()))


def summarize(grid: Grid, found: Gathered) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "metric": grid.metric,
        "runs": sum(len(runs) for row in grid.cells.values() for runs in row.values()),
        "overall": _aggregates(grid, list(grid.cells)),
        "by_quality": {name: _aggregates(grid, tasks) for name, tasks in tasks_by_quality(grid).items()},
        "by_env": {env: _aggregates(grid, tasks) for env, tasks in group_by(grid.cells, lambda t: t.env).items()},
        "probability_of_improvement": _improvements(grid),
        "problems": {
            "missing": grid.missing(),
            "unfinished": found.unfinished,
            "unreadable": found.unreadable,
            "unevaluated": found.unevaluated,
            "duplicate": grid.duplicates,
            "tied": [str(task) for task in grid.cells if grid.metric == "normalized" and grid.is_tied(task)],
        },
    }


def _entry(name: str, estimate: Estimate) -> dict[str, Any]:
    return {name: float(estimate.value), f"{name}_interval": [float(estimate.low), float(estimate.high)]}


def _aggregates(grid: Grid, tasks: list[Task]) -> dict[str, dict[str, Any]]:
    aggregates = {}
    for method, by_task in grid.scores(tasks).items():
        scores = list(by_task.values())
        aggregates[method] = {"tasks": len(scores), "runs": sum(map(len, scores)), **grid.raw(method, tasks)}
        for name, statistic in AGGREGATES.items():
            aggregates[method] |= _entry(name, estimate(statistic, scores))
    return aggregates


def _improvements(grid: Grid) -> dict[str, dict[str, Any]]:
    scores = grid.scores(grid.cells)
    improvements: dict[str, dict[str, Any]] = {method: {} for method in scores}
    for ours, theirs in permutations(scores, 2):
        if shared := [task for task in scores[ours] if task in scores[theirs]]:
            estimate = probability_of_improvement(*([scores[m][t] for t in shared] for m in (ours, theirs)))
            improvements[ours][theirs] = {"tasks": len(shared), **_entry("probability", estimate)}
    return improvements
