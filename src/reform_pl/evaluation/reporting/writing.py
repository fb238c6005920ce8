"""The report's files."""

import base64
import logging
from importlib import resources
from typing import Any

import jinja2

from reform_pl.evaluation.reporting.figures import Figures
from reform_pl.evaluation.reporting.grouping import TIED_SCORE, Grid, arrange, gather, raw_text
from reform_pl.evaluation.reporting.statistics import AGGREGATES, summarize
from reform_pl.evaluation.reporting.tables import Table, build_tables, escape_markdown, markdown_table
from reform_pl.runs.settings import ReportSettings
from reform_pl.storage.files import require_outputs_replaceable, write_bytes, write_json
from reform_pl.utils.errors import UserError
from reform_pl.utils.plotting import house_style, pdf, png

log = logging.getLogger(__name__)

_PROBLEMS = {
    "missing": "Missing runs",
    "unfinished": "Unfinished runs",
    "unreadable": "Unreadable runs",
    "unevaluated": "Runs without rollouts",
    "duplicate": "Repeated runs, left out",
    "tied": f"Tasks on which all runs have one return, scored {TIED_SCORE}",
}
_METRIC_NOTES = {
    "normalized": "The aggregates are of normalised scores. Such a score scales a run's mean return between the worst "
    "and the best run of this report on the same task, so it cannot be compared with another report's or the paper's. "
    "Beside each stands the mean success, or else the mean return.",
    "success": "The aggregates are of success rates, from 0 to 1.",
}
_METHOD_NOTE = (
    "Intervals are 95% bootstraps over the runs of each task; with one seed they have no width. Tables and curves give "
    "mean ± deviation over seeds; bold is within 5% of the best. A table's last row is the mean over its tasks, for "
    "the methods that ran on all of them. An arrow leads from the end of offline training to that of fine-tuning."
)
_MOST_LISTED = 10


def write_report(settings: ReportSettings) -> None:
    roots, out = settings.runs, settings.out
    found = gather(*roots)
    if not found.runs:
        others = [*found.unreadable, *(f"{name}: unfinished" for name in found.unfinished)]
        others += [f"{name}: no rollouts" for name in found.unevaluated]
        searched = ", ".join(map(str, roots))
        raise UserError("\n  ".join([f"No finished, evaluated run was found under {searched}.", *others[:4]]))
    grid = arrange(found.runs, settings.metric, settings.methods)
    summary, tables = summarize(grid, found), build_tables(grid)
    problems = {_PROBLEMS[kind]: entries for kind, entries in summary["problems"].items() if entries}

    files, images = {}, {}
    for table in tables:
        for suffix, text in {"md": table.markdown(), "tex": table.latex(), "csv": table.csv()}.items():
            files[out / f"{table.name}.{suffix}"] = text.encode()
    with house_style():
        for name, title, figure in Figures(grid, summary).all():
            content = files[out / f"{name}.png"] = png(figure)
            figure.set_layout_engine("none")  # It has been laid out, which is most of the work.
            files[out / f"{name}.pdf"] = pdf(figure)
            images[title] = base64.b64encode(content).decode()
    files[out / "index.html"] = _page(grid, summary, problems, tables, images).encode()
    require_outputs_replaceable(out / "summary.json", ["overall"], files)
    write_json(out / "summary.json", summary)
    for path, content in files.items():
        write_bytes(path, content)

    for title, entries in problems.items():
        more = [f"... and {len(entries) - _MOST_LISTED} more, on the page"] if len(entries) > _MOST_LISTED else []
        log.warning("%s:\n  %s", title, "\n  ".join(entries[:_MOST_LISTED] + more))
    overall = markdown_table([[escape_markdown(line[0]), *line[1:]] for line in _overall(summary)], labels=1)
    log.info("%s\n\n%s\nReport: %s", _headline(grid, summary), overall, out / "index.html")


def _headline(grid: Grid, summary: dict[str, Any]) -> str:
    sources = ", ".join(sorted({task.source for task in grid.cells}))
    line = f"Runs: {summary['runs']}. Methods: {len(grid.methods)}. Tasks: {len(grid.cells)}. Data: {sources}."
    line += f" Aggregates of the {grid.score_name}."
    if any(entry["tasks"] < len(grid.cells) for entry in summary["overall"].values()):
        line += " The methods ran on different tasks, so their aggregates are not directly comparable."
    return line


def _overall(summary: dict[str, Any]) -> list[list[str]]:
    lines = [["method", "tasks", "runs", "IQM", "mean", "optimality gap", "success", "return"]]
    for method, entry in summary["overall"].items():
        estimates = ["{:.2f} [{:.2f}, {:.2f}]".format(entry[name], *entry[f"{name}_interval"]) for name in AGGREGATES]
        lines.append([method, str(entry["tasks"]), str(entry["runs"]), *estimates])
        lines[-1] += [raw_text(entry) if "success" in entry else "-", raw_text({"return_mean": entry["return_mean"]})]
    return lines


def _page(
    grid: Grid, summary: dict[str, Any], problems: dict[str, list[str]], tables: list[Table], images: dict[str, str]
) -> str:
    source = resources.files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        headline=_headline(grid, summary),
        method_note=f"{_METRIC_NOTES[grid.metric]} {_METHOD_NOTE}",
        problems=problems,
        overall=_overall(summary),
        images=images,
        tables=tables,
    )
