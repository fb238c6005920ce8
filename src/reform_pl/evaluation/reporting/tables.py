"""Tables by task and by dataset, and their Markdown, LaTeX and CSV forms."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from reform_pl.evaluation.reporting.grouping import Grid, Task, group_by, raw_text

Row = dict[str, "Cell"]  # By method.
Measure = Callable[[Task, str], np.ndarray | None]  # Of each of a method's runs on a task.

_LABELS = 3
_SIGNS = {" ± ": r" \pm ", " → ": r" \to ", " (": r"\ (", "%": r"\%"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": "$|$", "[": "{[}", "*": "{*}"} | {character: f"\\{character}" for character in "&%$#_{}"}


class Cell(NamedTuple):
    mean: float
    deviation: float  # Over the runs, dividing by their number, as in the paper.
    runs: int
    bold: bool = False
    offline: float | None = None  # The mean before fine-tuning.
    raw: str = ""  # What a normalised score stands for.

    def text(self, digits: int) -> tuple[str, str, str]:
        """What comes before the part that may be bold, that part, and what comes after it."""
        deviation = f" ± {self.deviation:.{digits}f}" if self.runs > 1 else ""
        before = "" if self.offline is None else f"{self.offline:z.{digits}f} → "
        return before, f"{self.mean:z.{digits}f}{deviation}", self.raw and f" ({self.raw})"


@dataclass
class Table:
    name: str
    title: str
    labels: tuple[str, str, str]
    methods: list[str]
    rows: dict[tuple[str, str, str], Row]
    means: Row  # Over all the tasks.

    @property
    def header(self) -> list[str]:
        return [*self.labels, *self.methods]

    def text_rows(self, bold: str) -> list[tuple[tuple[str, ...], list[str]]]:
        """Each row's labels, and its numbers. `bold` is a pattern with {} in it."""
        lines: list[tuple[tuple[str, ...], list[str]]] = []
        for labels, row in (self.rows | ({("mean", "", ""): self.means} if self.means else {})).items():
            is_small = self.name.startswith("return") and max(abs(cell.mean) for cell in row.values()) < 10
            texts = dict.fromkeys(self.methods, "-")
            for method, cell in row.items():
                before, score, after = cell.text(3 if is_small else 1)
                texts[method] = before + (bold.format(score) if cell.bold else score) + after
            lines.append((labels, list(texts.values())))
        return lines

    def markdown(self) -> str:
        lines = [[*map(escape_markdown, labels), *cells] for labels, cells in self.text_rows("**{}**")]
        return markdown_table([list(map(escape_markdown, self.header)), *lines], _LABELS)

    def latex(self) -> str:
        """It needs no package."""

        def line(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        columns = "l" * _LABELS + "r" * len(self.methods)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(list(map(_escape_latex, self.header))), r"\hline"]
        for labels, cells in self.text_rows(r"\mathbf{{{}}}"):
            numbers = [re.sub("|".join(map(re.escape, _SIGNS)), lambda sign: _SIGNS[sign[0]], one) for one in cells]
            lines.append(line([*map(_escape_latex, labels), *(f"${one}$" for one in numbers)]))
        if self.means:
            lines.insert(-1, r"\hline")
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*self.labels, "method", "mean", "deviation", "runs", "near_best", "offline", "raw"])
        for labels, row in self.rows.items():
            writer.writerows([*map(_escape_csv, (*labels, method)), *cell] for method, cell in row.items())
        return text.getvalue()


def build_tables(grid: Grid) -> list[Table]:
    """For each measure that any run has, a table by task. Where it helps, one by dataset comes first."""

    def recorded(key: str, scale: float, when: str, task: Task, method: str) -> np.ndarray | None:
        values = [getattr(getattr(run, when), key, None) for run in grid.cells[task][method]]
        return None if None in values else scale * np.array(values)

    def at_both_ends(key: str, scale: float) -> tuple[Measure, Measure]:
        return partial(recorded, key, scale, "eval"), partial(recorded, key, scale, "offline")

    normalized = {task: grid.normalized(task) for task in grid.cells}
    measures: dict[tuple[str, str], tuple[Measure, Measure | None]] = {
        ("success", "Success (%)"): at_both_ends("success", 100),
        ("return", "Return"): at_both_ends("return_mean", 1),
        ("d4rl_score", "D4RL score"): at_both_ends("d4rl_score", 1),
        ("normalized", "Normalised score (0 to 100)"): (lambda task, method: 100 * normalized[task][method], None),
    }
    tables = []
    for (name, title), (measure, offline) in measures.items():
        row_of = partial(_row, grid, measure, offline)
        rows = {task: row for task in grid.cells if (row := row_of([task]))}
        methods = [method for method in grid.methods if any(method in row for row in rows.values())]
        means = {m: cell._replace(runs=1) for m, cell in row_of(list(rows)).items()} if len(rows) > 1 else {}
        datasets = group_by(rows, lambda task: (task.env, task.data))
        if len(datasets) < len(rows):
            found = {(env, str(len(tasks)), data): row_of(tasks) for (env, data), tasks in datasets.items()}
            found, labels = {key: row for key, row in found.items() if row}, ("env", "tasks", "data")
            overall = means if len(datasets) > 1 else {}
            tables.append(Table(f"{name}_by_dataset", f"{title}, by dataset", labels, methods, found, overall))
        if rows:
            found = {(task.env, task.name, task.data): row for task, row in rows.items()}
            tables.append(Table(name, title, ("env", "task", "data"), methods, found, means))
    return tables


def _row(grid: Grid, measure: Measure, offline: Measure | None, tasks: list[Task]) -> Row:
    """The mean over `tasks`. One over only some of them would flatter the method that missed the hard ones.

    Its deviation is over the seeds, if every task has the same. A measure with no `offline` is a normalised one.
    """

    def by_seed(of: Measure, method: str) -> np.ndarray | None:
        found = []
        for task in tasks:
            if method not in grid.cells[task] or (values := of(task, method)) is None:
                return None
            found.append(dict(zip((run.seed for run in grid.cells[task][method]), values, strict=True)))
        if all(one.keys() == found[0].keys() for one in found):
            return np.array([np.mean([one[seed] for one in found]) for seed in found[0]])
        return np.mean([np.mean(list(one.values())) for one in found], keepdims=True)

    row = {}
    for method in grid.methods:
        if (values := by_seed(measure, method)) is not None:
            before = by_seed(offline, method) if offline else None
            row[method] = Cell(float(values.mean()), float(values.std()), len(values))._replace(
                offline=None if before is None else float(before.mean()),
                raw="" if offline else raw_text(grid.raw(method, tasks)),
            )
    means = [cell.mean for cell in row.values()]
    if not row or np.allclose(means, means[0], rtol=1e-9, atol=1e-9):
        return row
    # Within 5% of the best one's size, which also serves negative returns.
    threshold = max(means) - 0.05 * abs(max(means)) - 1e-9
    return {method: cell._replace(bold=cell.mean >= threshold) for method, cell in row.items()}


def markdown_table(lines: list[list[str]], labels: int) -> str:
    """A header and rows, padded to read well as plain text too. All but the first `labels` columns align right."""
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * width if index < labels else "-" * (width - 1) + ":" for index, width in enumerate(widths)]
    padded = [
        [text.ljust(widths[index]) if index < labels else text.rjust(widths[index]) for index, text in enumerate(line)]
        for line in (lines[0], rule, *lines[1:])
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in padded)


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", " ".join(text.split()))


def _escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def _escape_csv(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
