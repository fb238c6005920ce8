"""Per-task tables, and their Markdown, LaTeX and CSV forms."""

import csv
import io
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reform_pl.evaluation.reporting.grouping import Grid, Task

_LABELS = ("env", "task", "data")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}
_LATEX |= {"|": "$|$", "[": "{[}", "*": "{*}"} | {character: f"\\{character}" for character in "&%$#_{}"}


class Cell(NamedTuple):
    mean: float
    deviation: float  # Over the runs, dividing by their number, as in the paper.
    runs: int
    bold: bool


@dataclass
class Table:
    name: str
    title: str
    methods: list[str]
    rows: dict[Task, dict[str, Cell]]

    @property
    def header(self) -> list[str]:
        return [*_LABELS, *self.methods]

    @property
    def means(self) -> dict[str, Cell]:
        """Over the tasks. A mean over only some of them would flatter the method that missed the hard ones."""
        rows = list(self.rows.values())
        whole = [method for method in self.methods if len(rows) > 1 and all(method in row for row in rows)]
        return (
            _cells({method: np.mean([row[method].mean for row in rows], keepdims=True) for method in whole})
            if whole
            else {}
        )

    def labelled_rows(self) -> list[tuple[list[str], dict[str, Cell]]]:
        rows = [([task.env, task.name, task.data], row) for task, row in self.rows.items()]
        return rows + ([(["mean", "", ""], self.means)] if self.means else [])

    def text_rows(self, plus_minus: str = " ± ") -> list[tuple[list[str], list[tuple[str, bool]]]]:
        """For each task, its labels and then (text, bold) for each method."""
        lines = []
        for labels, row in self.labelled_rows():
            digits = 1 if self.name != "return" or max(abs(cell.mean) for cell in row.values()) >= 10 else 3
            cells = [_text(row.get(method), digits, plus_minus) for method in self.methods]
            lines.append((labels, cells))
        return lines

    def markdown(self) -> str:
        lines = [list(map(escape_markdown, self.header))]
        for labels, cells in self.text_rows():
            lines.append([*map(escape_markdown, labels), *(f"**{text}**" if bold else text for text, bold in cells)])
        return markdown_table(lines, len(_LABELS))

    def latex(self) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        columns = "l" * len(_LABELS) + "r" * len(self.methods)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(list(map(_escape_latex, self.header))), r"\hline"]
        for labels, cells in self.text_rows(r" \pm "):
            numbers = [rf"$\mathbf{{{text}}}$" if bold else f"${text}$" for text, bold in cells]
            lines.append(line([*map(_escape_latex, labels), *numbers]))
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*_LABELS, "method", "mean", "deviation", "runs", "near_best"])
        for task, row in self.rows.items():
            for method, cell in row.items():
                writer.writerow([_escape_csv(task.env), task.name, _escape_csv(task.data), _escape_csv(method), *cell])
        return text.getvalue()


def build_tables(grid: Grid) -> list[Table]:
    """One table for each measure that any run has."""

    def recorded(task: Task, key: str, scale: float) -> dict[str, np.ndarray]:
        values = {m: [getattr(run.eval, key) for run in runs] for m, runs in grid.cells[task].items()}
        return {method: scale * np.array(runs) for method, runs in values.items() if None not in runs}

    measures = {
        ("normalized", "Normalised score (0 to 100)"): lambda t: {m: 100 * v for m, v in grid.normalized(t).items()},
        ("success", "Success (%)"): lambda task: recorded(task, "success", 100),
        ("return", "Return"): grid.returns,
        ("d4rl_score", "D4RL score"): lambda task: recorded(task, "d4rl_score", 1),
    }
    tables = []
    for (name, title), measure in measures.items():
        if rows := {task: _cells(values) for task in grid.cells if (values := measure(task))}:
            tables.append(Table(name, title, [m for m in grid.methods if any(m in row for row in rows.values())], rows))
    return tables


def _cells(values: dict[str, np.ndarray]) -> dict[str, Cell]:
    best = max(runs.mean() for runs in values.values())
    # Within 5% of the best one's size, which also serves negative returns.
    threshold = best - 0.05 * abs(best) - 1e-9
    return {m: Cell(float(v.mean()), float(v.std()), len(v), bool(v.mean() >= threshold)) for m, v in values.items()}


def _text(cell: Cell | None, digits: int, plus_minus: str) -> tuple[str, bool]:
    if cell is None:
        return "-", False
    deviation = f"{plus_minus}{cell.deviation:.{digits}f}" if cell.runs > 1 else ""
    return f"{cell.mean:z.{digits}f}{deviation}", cell.bold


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
