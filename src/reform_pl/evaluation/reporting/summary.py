"""The report's numbers, as plain data."""

from itertools import permutations
from typing import Any

from reform_pl.evaluation.reporting import statistics
from reform_pl.evaluation.reporting.gather import Gathered
from reform_pl.evaluation.reporting.grouping import Grid, Task, group_by

FORMAT_VERSION = 1
AGGREGATES = {"iqm": statistics.iqm, "mean": statistics.mean, "optimality_gap": statistics.optimality_gap}


def tasks_by_quality(grid: Grid) -> dict[str, list[Task]]:
    def quality(task: Task) -> str:
        ending = task.env.rpartition("-")[2]
        return ending if ending in ("clean", "noisy") else "other"

    return dict(sorted(group_by(grid.cells, quality).items()))


def summarize(grid: Grid, found: Gathered) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "runs": len(found.runs) - len(grid.duplicates),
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
            "tied": [str(task) for task in grid.cells if grid.is_tied(task)],
        },
    }


def _entry(name: str, estimate: statistics.Estimate) -> dict[str, Any]:
    return {name: float(estimate.value), f"{name}_interval": [float(estimate.low), float(estimate.high)]}


def _aggregates(grid: Grid, tasks: list[Task]) -> dict[str, dict[str, Any]]:
    aggregates = {}
    for method, by_task in grid.scores(tasks).items():
        scores = list(by_task.values())
        aggregates[method] = {"tasks": len(scores), "runs": sum(map(len, scores))}
        for name, statistic in AGGREGATES.items():
            aggregates[method] |= _entry(name, statistics.estimate(statistic, scores))
    return aggregates


def _improvements(grid: Grid) -> dict[str, dict[str, Any]]:
    scores = grid.scores(grid.cells)
    improvements: dict[str, dict[str, Any]] = {method: {} for method in scores}
    for ours, theirs in permutations(scores, 2):
        if shared := [task for task in scores[ours] if task in scores[theirs]]:
            estimate = statistics.probability_of_improvement(*([scores[m][t] for t in shared] for m in (ours, theirs)))
            improvements[ours][theirs] = {"tasks": len(shared), **_entry("probability", estimate)}
    return improvements
