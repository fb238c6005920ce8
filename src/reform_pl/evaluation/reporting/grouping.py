"""Finding runs, and arranging them by task and method so that only repeats of one experiment are pooled."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, field_validator

from reform_pl.runs.folder import FINISHED, read_result
from reform_pl.storage.files import walk_folders
from reform_pl.utils.errors import UserError, abridged, printable
from reform_pl.utils.validation import Checked, Count, Fraction

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

# These vary between tasks, as in the paper or where one task lends to the rest. They set runs apart only where they
# differ on the same task.
_PER_TASK_SETTINGS = {"steps", "init", "algo.q_agg", "algo.alpha", "algo.noise_bound"}
TIED_SCORE = 0.5


class _Tolerant(Checked):
    model_config = ConfigDict(extra="ignore")

    @field_validator("*")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return _printable(value)


def _printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {_printable(key): _printable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_printable, value))
    return printable(value) if isinstance(value, str) else value


class Data(_Tolerant):
    source: str
    transitions: int | None = None
    sha256: str | None = None


class Evaluation(_Tolerant):
    success: Fraction | None = None
    return_mean: float | None = None
    d4rl_score: float | None = None


class CurvePoint(Evaluation):
    step: Count
    env_steps: Count = 0


class Run(_Tolerant):
    """What the report reads of a result.json."""

    folder: str
    env: str
    task: int | Literal["goals"] | None
    algo: str
    label: str | None = None
    seed: int
    steps: int
    online_steps: int = 0
    data: Data
    eval: Evaluation
    curve: list[CurvePoint] = Field(default_factory=list)
    settings: dict[str, Any] = Field(default_factory=dict)
    automatic: list[str] = Field(default_factory=list)  # The settings that the run chose from its data.
    physics: str | None = None

    @property
    def name(self) -> str:
        return self.label or self.algo

    @property
    def offline(self) -> Evaluation | None:
        """Of a run that was fine-tuned, the evaluation that it began that with."""
        return next((point for point in self.curve if self.online_steps and point.step == self.steps), None)


@dataclass
class Gathered:
    runs: list[Run] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    unevaluated: list[str] = field(default_factory=list)


def gather(*roots: Path) -> Gathered:
    for root in roots:
        if not root.is_dir():
            raise UserError(f"runs={root} is not a folder. Name the one that holds your run folders.")
    found = Gathered()
    for folder, files in walk_folders(roots):
        name = printable((folder.relative_to(roots[0]) if len(roots) == 1 else folder).as_posix())
        if folder.parts[-2:] == FINISHED.parts:
            continue
        if "result.json" in files:
            try:
                run = Run.parse(read_result(folder / "result.json") | {"folder": name})
            except UserError as error:
                cause = str(error).splitlines()[0].replace(str(folder / "result.json"), "result.json")
                found.unreadable.append(f"{name}: {cause.split(', and none is published')[0]}")
                continue
            if run.eval.return_mean is None:
                found.unevaluated.append(name)
            else:
                found.runs.append(run)
        elif "config.yaml" in files and folder.name != ".hydra":
            found.unfinished.append(name)
    return found


class Task(NamedTuple):
    env: str
    number: int  # 0 for task=goals.
    source: str  # Of the data; with the physics, where a report has several, and with any fine-tuning.
    dataset: str  # Empty unless one environment appears with several datasets from the same source.

    @property
    def data(self) -> str:
        return f"{self.source} {self.dataset}".strip()

    @property
    def name(self) -> str:
        return str(self.number or "goals")

    def __str__(self) -> str:
        return f"{self.env} task {self.name} ({self.data})"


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
    metric: str = "normalized"  # Or "success": what the aggregates are of.
    order: dict[str, int] = field(default_factory=dict)  # Of the methods, if the user has given one.

    @property
    def score_name(self) -> str:
        return "success rate" if self.metric == "success" else "normalised score"

    @property
    def methods(self) -> list[str]:
        found = {method for row in self.cells.values() for method in row}
        return sorted(found, key=lambda name: (self.order.get(name, 0), not name.lower().startswith("reform"), name))

    def raw(self, method: str, tasks: Iterable[Task]) -> dict[str, float]:
        """Its mean success and return over the runs of those `tasks`, as far as all of them have one."""
        runs = [run for task in tasks for run in self.cells[task].get(method, ())]
        values = {key: [getattr(run.eval, key) for run in runs] for key in ("success", "return_mean")}
        return {key: float(np.mean(some)) for key, some in values.items() if None not in some}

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

    def successes(self, task: Task) -> dict[str, np.ndarray]:
        return {method: np.array([run.eval.success for run in runs]) for method, runs in self.cells[task].items()}

    def scores(self, tasks: Iterable[Task]) -> dict[str, dict[Task, np.ndarray]]:
        """Scores from 0 to 1 by method, for those of `tasks` that the method has runs on."""
        rows = {task: self.successes(task) if self.metric == "success" else self.normalized(task) for task in tasks}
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


def raw_text(raw: dict[str, Any]) -> str:
    """What stands beside a normalised score, which alone would make 0 and 1 of any two results."""
    if "success" in raw:
        return f"{raw['success']:.0%}"
    return f"{raw['return_mean']:z.{1 if abs(raw['return_mean']) >= 10 else 3}f}"


def arrange(runs: list[Run], metric: str = "normalized", chosen: list[str] | None = None) -> Grid:
    """`chosen` are methods, or algorithms and labels with all their methods. Other runs are left out."""
    methods, order = _methods(runs, _tasks(runs)), dict[str, int]()
    for place, name in enumerate(chosen or ()):
        if not (found := {methods[run.folder] for run in runs if name in (run.name, methods[run.folder])}):
            raise UserError(f"No run is of the method {name!r}. There are: {abridged(sorted({*methods.values()}), 20)}")
        order = dict.fromkeys(found, place) | order
    runs = [run for run in runs if not chosen or methods[run.folder] in order]
    if metric == "success" and (without := sorted({run.env for run in runs if run.eval.success is None})):
        raise UserError(f"metric=success needs a success rate, and {abridged(without)} has none. Leave those runs out.")
    tasks = _tasks(runs)
    cells: dict[Task, dict[str, list[Run]]] = {task: {} for task in sorted(set(tasks.values()))}
    duplicates = []
    for run in runs:
        cell = cells[tasks[run.folder]].setdefault(methods[run.folder], [])
        if twin := next((other for other in cell if other.seed == run.seed), None):
            duplicates.append(f"{run.folder} repeats {twin.folder}")
        else:
            cell.append(run)
    return Grid(cells, duplicates, metric, order)


def _tasks(runs: list[Run]) -> dict[str, Task]:
    several_physics = len({run.physics for run in runs} - {None}) > 1

    def source_of(run: Run) -> str:
        physics = f", {run.physics} physics" if several_physics and run.physics else ""
        return run.data.source + physics + (" + online" if run.online_steps else "")

    tasks: dict[str, Task] = {}
    for (env, source), of_env in group_by(runs, lambda run: (run.env, source_of(run))).items():
        sizes = {run.data.transitions for run in of_env}
        for (task, size), group in group_by(of_env, lambda run: (run.task, run.data.transitions)).items():
            # A checksum is of the rewards too, so it would set a dataset's tasks apart.
            several = len({run.data.sha256 for run in group}) > 1
            for run in group:
                names = [str(size)] * (several or len(sizes) > 1) + [(run.data.sha256 or "")[:6]] * several
                tasks[run.folder] = Task(env, 0 if task == "goals" else task or 1, source, " ".join(names).strip())
    return tasks


def _methods(runs: list[Run], tasks: dict[str, Task]) -> dict[str, str]:
    """Each run's label or algorithm, followed by whatever tells it from other runs of that name."""
    several_sources = len({task.source for task in tasks.values()}) > 1
    methods = {}
    for (algo, source), group in group_by(runs, lambda run: (run.name, tasks[run.folder].source)).items():
        # A method may be tuned for each environment, in any of its settings.
        by_env = group_by(group, lambda run: run.env).values()
        everywhere = set[str]().union(*map(_differing, by_env), _differing(group) & {"algo"}) - _PER_TASK_SETTINGS
        readable = {key for key in everywhere if not key.startswith("code.")}
        if all(len(_alike(some, readable)) == len(_alike(some, everywhere)) for some in by_env):
            everywhere = readable  # A digest of the user's code is named only where nothing else differs.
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
        "algo": run.algo,
        "steps": run.steps,
        "online_steps": run.online_steps,
        **run.settings,
        **dict.fromkeys(run.automatic, "auto"),
    }


def _alike(runs: list[Run], keys: set[str]) -> list[list[Run]]:
    return list(group_by(runs, lambda run: tuple(_text(_settings(run).get(key)) for key in keys)).values())


def _same_task_and(runs: list[Run], keys: set[str]) -> Iterable[list[Run]]:
    return [one for some in _alike(runs, keys) for one in group_by(some, lambda run: (run.env, run.task)).values()]


def _differing(runs: list[Run]) -> set[str]:
    rows = list(map(_settings, runs))
    return {key for key in set().union(*rows) if any(row.get(key) != rows[0].get(key) for row in rows)}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
