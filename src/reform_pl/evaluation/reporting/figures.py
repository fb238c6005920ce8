"""The report's figures."""

import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from reform_pl.evaluation.reporting import statistics
from reform_pl.evaluation.reporting.grouping import Grid, Run, group_by, raw_text
from reform_pl.evaluation.reporting.statistics import tasks_by_quality
from reform_pl.utils.plotting import COLOURS, panels

_THRESHOLDS = np.linspace(0, 1, 101)


class Figures:
    """Each method keeps its colour and line in every figure."""

    def __init__(self, grid: Grid, summary: dict[str, Any]) -> None:
        self.grid = grid
        self.summary = summary
        self.styles: dict[str, dict[str, Any]] = {
            method: {"color": COLOURS[i % len(COLOURS)], "linestyle": ("-", "--", ":")[i // len(COLOURS) % 3]}
            for i, method in enumerate(grid.methods)
        }
        self._label_lines = max(_wrapped(method).count("\n") + 1 for method in grid.methods)

    def all(self) -> Iterator[tuple[str, str, Figure]]:
        """(file name, title, figure)"""
        yield "aggregates", "Aggregates over all tasks", self.aggregates()
        yield "profiles", "Performance profiles", self.profiles()
        yield "iqm", "IQM by environment", self.iqm_by_env()
        if any(self.summary["probability_of_improvement"].values()):
            yield "improvement", "Probability of improvement", self.improvement()
        if curves := self.curves("return_mean", "Return"):
            yield "curves", "Learning curves: return", curves
        if curves := self.curves("success", "Success"):
            for panel in curves.axes:
                panel.set_ylim(-0.02, 1.02)
                panel.yaxis.set_major_formatter(PercentFormatter(1))
            yield "success_curves", "Learning curves: success", curves

    def aggregates(self) -> Figure:
        figure, axes = self._bar_panels(2, 2)
        titles = {"iqm": "IQM (higher is better)", "optimality_gap": "Optimality gap (lower is better)"}
        for panel, (name, title) in zip(axes, titles.items(), strict=True):
            self._bars(panel, self.summary["overall"], name, title)
        return figure

    def iqm_by_env(self) -> Figure:
        figure, axes = self._bar_panels(len(self.summary["by_env"]), 4)
        for panel, (env, entries) in zip(axes, self.summary["by_env"].items(), strict=True):
            self._bars(panel, entries, "iqm", env)
            panel.set_xlabel(f"IQM of the {self.grid.score_name}")
        return figure

    def improvement(self) -> Figure:
        rivals = {method: entries for method, entries in self.summary["probability_of_improvement"].items() if entries}
        figure, axes = self._bar_panels(len(rivals), 3)
        for panel, (method, entries) in zip(axes, rivals.items(), strict=True):
            self._bars(panel, entries, "probability", f"P({method} beats ...)")
            panel.axvline(0.5, color="black", linewidth=0.8, linestyle=":")
        return figure

    def profiles(self) -> Figure:
        groups = tasks_by_quality(self.grid)
        figure, axes = panels(len(groups), 3, 4.6, 3.2)
        for panel, (quality, tasks) in zip(axes, groups.items(), strict=True):
            for method, scores in self.grid.scores(tasks).items():
                curve = statistics.estimate(partial(statistics.profile, thresholds=_THRESHOLDS), list(scores.values()))
                self._band(panel, method, _THRESHOLDS, *curve)
            panel.set(title=f"{quality.capitalize()} data", xlim=(0, 1), ylim=(-0.02, 1.02))
            panel.set(xlabel=self.grid.score_name.capitalize(), ylabel="Fraction of runs above it")
        overall = self.summary["overall"]
        return self._with_legend(figure, [f"{method}: {_raw(overall[method])}" for method in self.styles])

    def curves(self, measure: str, label: str) -> Figure | None:
        lines = {
            task: {method: line for method, runs in row.items() if (line := _mean_curve(runs, measure))}
            for task, row in self.grid.cells.items()
        }
        lines = {task: row for task, row in lines.items() if row}
        if not lines:
            return None
        figure, axes = panels(len(lines), 5, 3.0 if len(lines) > 2 else 4.6, 2.3 if len(lines) > 2 else 3.2)
        for panel, (task, row) in zip(axes, lines.items(), strict=True):
            for method, (steps, mean, deviation) in row.items():
                self._band(panel, method, steps, mean, mean - deviation, mean + deviation, marked=len(steps) < 12)
            online = any(run.online_steps for runs in self.grid.cells[task].values() for run in runs)
            axis = "Environment steps" if online else "Updates"
            panel.set(title=f"{task.env}\ntask {task.name}, {task.data}", xlabel=axis, ylabel=label)
            panel.xaxis.set(major_locator=MaxNLocator(4), major_formatter=EngFormatter(sep=""))
        return self._with_legend(figure)

    def _bar_panels(self, count: int, most_columns: int) -> tuple[Figure, list[Axes]]:
        label_width = 0.065 * min(max(map(len, self.styles)), 32)
        return panels(
            count, most_columns, 3.8 + label_width, 0.9 + (0.12 + 0.14 * self._label_lines) * len(self.styles)
        )

    def _bars(self, panel: Axes, entries: dict[str, dict[str, Any]], name: str, title: str) -> None:
        for row, (method, entry) in enumerate(entries.items()):
            panel.barh(row, entry[name], color=self.styles[method]["color"])
            panel.plot(entry[f"{name}_interval"], [row, row], color="black", linewidth=1, marker="|", clip_on=False)
            if name != "probability" and self.grid.metric == "normalized":
                place: dict[str, Any] = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
                panel.annotate(_raw(entry), (1, row), fontsize=7.5, **place)
        panel.set_yticks(range(len(entries)), list(map(_wrapped, entries)))
        panel.set(title=_wrapped(title), xlim=(0, 1), ylim=(len(entries) - 0.4, -0.6))

    def _band(self, panel: Axes, method: str, x: np.ndarray, *line: np.ndarray, marked: bool = False) -> None:
        middle, low, high = line
        panel.plot(x, middle, marker="." if marked else None, **self.styles[method])
        panel.fill_between(x, low, high, color=self.styles[method]["color"], alpha=0.15, linewidth=0)

    def _with_legend(self, figure: Figure, labels: list[str] | None = None) -> Figure:
        labels = list(map(_wrapped, labels or self.styles))
        lines = max(label.count("\n") + 1 for label in labels)
        columns = max(1, min(len(labels), int(figure.get_figwidth() / (0.6 + 0.07 * min(max(map(len, labels)), 32)))))
        figure.set_figheight(figure.get_figheight() + 0.2 * lines * -(-len(labels) // columns))
        handles = [Line2D([], [], **style) for style in self.styles.values()]
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        return figure


def _raw(entry: dict[str, Any]) -> str:
    return f"{raw_text(entry)} success" if "success" in entry else f"return {raw_text(entry)}"


def _wrapped(label: str) -> str:
    return textwrap.fill(label, 32, break_on_hyphens=False)


def _mean_curve(runs: list[Run], measure: str) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Steps, and the mean and deviation of `measure` over the runs that were evaluated at each.

    For online runs the steps are the environment's, from where offline training ended.
    """
    online = runs[0].online_steps > 0
    shown = (point for run in runs for point in run.curve if not online or point.step >= run.steps)
    points = group_by((point for point in shown if getattr(point, measure) is not None), lambda point: point.step)
    if not points:
        return None
    steps = sorted(points)
    scores = [np.array([getattr(point, measure) for point in points[step]]) for step in steps]
    axis = [np.mean([point.env_steps for point in points[step]]) for step in steps] if online else steps
    return np.array(axis), np.array([values.mean() for values in scores]), np.array([v.std() for v in scores])
