"""Arranging runs by task and method, so that only repeats of one experiment are ever pooled."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from reform_pl.evaluation.reporting.gather import Run

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

# These vary between tasks, as in the paper or where one task lends to the rest. They set runs apart only where they
# differ on the same task.
_PER_TASK_SETTINGS = {"steps", "init", "algo.q_agg", "algo.alpha", "algo.noise_bound"}
TIED_SCORE = 0.5


class Task(NamedTuple):
    env: str
    number: int
    source: str  # Of the data; with the physics, where a report has several, and with any fine-tuning.
    dataset: str  # Empty unless one environment appears with several datasets from the same source.

    @property
    def data(self) -> str:
        return f"{self.source} {self.dataset}".strip()

    def __str__(self) -> str:
        return f"{self.env} task {self.number} ({self.data})"


def group_by(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


@dataclass
class Grid:
    """`cells[task][method]` holds runs that differ in their seed alone."""

    cells: dict[Task, dict[str, list[Run]]]
    duplicates: list[str]

    @property
    def methods(self) -> list[str]:
        return sorted({method for row in self.cells.values() for method in row}, key=_method_order)

    def returns(self, task: Task) -> dict[str, np.ndarray]:
        return {method: np.array([run.eval.return_mean for run in runs]) for method, runs in self.cells[task].items()}

    def is_tied(self, task: Task) -> bool:
        return bool(np.ptp(np.concatenate(list(self.returns(task).values()))) == 0)

    def normalized(self, task: Task) -> dict[str, np.ndarray]:
        """Mean returns, scaled so that the task's worst run has 0 and its best has 1."""
        returns = self.returns(task)
        if self.is_tied(task):
            return {method: np.full(len(values), TIED_SCORE) for method, values in returns.items()}
        pooled = np.concatenate(list(returns.values()))
        return {method: (values - pooled.min()) / np.ptp(pooled) for method, values in returns.items()}

    def scores(self, tasks: Iterable[Task]) -> dict[str, dict[Task, np.ndarray]]:
        """Normalised scores by method, for those of `tasks` that the method has runs on."""
        rows = {task: self.normalized(task) for task in tasks}
        by_method = {m: {task: row[m] for task, row in rows.items() if m in row} for m in self.methods}
        return {method: scores for method, scores in by_method.items() if scores}

    def missing(self) -> list[str]:
        """The holes in tasks x methods x seeds, within each source of data."""
        holes = []
        for tasks in group_by(self.cells, lambda task: task.source).values():
            present = {(task, m, run.seed) for task in tasks for m, runs in self.cells[task].items() for run in runs}
            seeds, methods = sorted({seed for *_, seed in present}), sorted({method for _, method, _ in present})
            for task in tasks:
                for method in methods:
                    if absent := [str(seed) for seed in seeds if (task, method, seed) not in present]:
                        holes.append(f"{task}, {method}: seed {', '.join(absent)}")
        return holes


def arrange(runs: list[Run]) -> Grid:
    tasks = _tasks(runs)
    methods = _methods(runs, tasks)
    cells: dict[Task, dict[str, list[Run]]] = {task: {} for task in sorted(set(tasks.values()))}
    duplicates = []
    for run in runs:
        cell = cells[tasks[run.folder]].setdefault(methods[run.folder], [])
        if twin := next((other for other in cell if other.seed == run.seed), None):
            duplicates.append(f"{run.folder} repeats {twin.folder}")
        else:
            cell.append(run)
    return Grid(cells, duplicates)


def _tasks(runs: list[Run]) -> dict[str, Task]:
    several_physics = len({run.physics for run in runs} - {None}) > 1

    def source_of(run: Run) -> str:
        physics = f", {run.physics} physics" if several_physics and run.physics else ""
        return run.data.source + physics + (" + online" if run.online_steps else "")

    tasks: dict[str, Task] = {}
    for (_, _, source), group in group_by(runs, lambda run: (run.env, run.task, source_of(run))).items():
        datasets = group_by(group, lambda run: (run.data.transitions, run.data.sha256))
        for (transitions, checksum), members in datasets.items():
            dataset = f"{transitions} {(checksum or '')[:6]}".strip() if len(datasets) > 1 else ""
            tasks |= {run.folder: Task(run.env, run.task or 1, source, dataset) for run in members}
    return tasks


def _methods(runs: list[Run], tasks: dict[str, Task]) -> dict[str, str]:
    """Each run's algorithm, followed by whatever tells it from other runs of that algorithm."""
    several_sources = len({task.source for task in tasks.values()}) > 1
    methods = {}
    for (algo, source), group in group_by(runs, lambda run: (run.algo, tasks[run.folder].source)).items():
        everywhere = _differing(group) - _PER_TASK_SETTINGS
        for alike in _same_task_and(group, everywhere):
            keys = sorted(everywhere | _differing(alike))
            several_datasets = len({tasks[run.folder] for run in alike}) > 1
            for run in alike:
                parts = [f"{key.split('.')[-1]}={_text(_settings(run).get(key))}" for key in keys]
                if several_sources or several_datasets:
                    parts.insert(0, tasks[run.folder].data if several_datasets else source)
                methods[run.folder] = f"{algo} ({', '.join(parts)})" if parts else algo
    return methods


def _settings(run: Run) -> dict[str, Any]:
    return {
        "steps": run.steps,
        "online_steps": run.online_steps,
        **run.settings,
        **dict.fromkeys(run.automatic, "auto"),
    }


def _same_task_and(runs: list[Run], keys: set[str]) -> Iterable[list[Run]]:
    return group_by(runs, lambda run: (run.env, run.task, *(_text(_settings(run).get(key)) for key in keys))).values()


def _differing(runs: list[Run]) -> set[str]:
    rows = list(map(_settings, runs))
    return {key for key in set().union(*rows) if any(row.get(key) != rows[0].get(key) for row in rows)}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _method_order(method: str) -> tuple[bool, str]:
    return not method.startswith("reform"), method
