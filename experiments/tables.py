"""Rebuilds the manual's tables from experiments/results: python experiments/tables.py

A page asks for one with the comment <!-- table: NAME --> on the line above it.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import mean, median
from typing import Any

import ranking_study
import speed
import yaml

from reform_pl.data.log_checks import Check
from reform_pl.evaluation.reporting.tables import markdown_table
from reform_pl.runs.folder import read_result, read_versioned_json

HERE = Path(__file__).parent
RESULTS = HERE / "results"
PAGES = sorted((HERE.parent / "docs").glob("*.md"))
TASKS = range(1, 6)
WORLDS = ("antmaze-large", "cube-single", "cube-double", "scene")
DATASETS = [f"{world}-{kind}" for world in WORLDS for kind in ("clean", "noisy")]
HELD_OUT_TASKS = yaml.safe_load((HERE / "metaworld-tasks.yaml").read_text())["held_out"]
# On official data. From the released curves of QAM and QC and from MAC's README; those with a dagger are second-hand.
PUBLISHED = {
    "antmaze-large-clean": "ReBRAC 94, QAM 81, IFQL 36",
    "antmaze-large-noisy": "GFP 92†, FQL 88†",
    "cube-single-clean": "MAC 99, FQL 96",
    "cube-double-clean": "DSRL 74, QC 67, FQL 29, IFQL 11",
    "cube-double-noisy": "GFP 63†, DSRL 45",
    "scene-clean": "MAC 97, FQL 56, IFQL 30",
}
# Likewise with goals: GCIQL, HIQL and the best that we found. All are second-hand.
PUBLISHED_GOALS = {
    "cube-single": ("68", "15", "89 (Dual)"),
    "cube-double": ("40", "6", "60 (Dual)"),
    "cube-triple": ("3", "3", "37 (ORS)"),
    "cube-quadruple": ("0", "0", "0"),
    "scene": ("51", "38", "80 (ORS)"),
    "antmaze-large": ("34", "91", "93 (GAS)"),
}
Run = dict[str, Any]
Lines = list[list[str]]


def runs(pattern: str) -> list[Run]:
    return [read_result(path) for path in sorted(RESULTS.glob(f"{pattern}/result.json"))]


def percents(scores: Iterable[dict[str, Any]]) -> str:
    return ", ".join(f"{100 * score['success']:.0f}" for score in scores)


def successes(pattern: str) -> str:
    return percents(run["eval"] for run in runs(pattern))


def mean_success(pattern: str) -> float:
    return 100 * mean(run["eval"]["success"] for run in runs(pattern))


def goals() -> Lines:
    lines = [["Clean data", "Episodes", "By goal", "Our plan", "GCIQL", "HIQL", "Best published"]]
    for world, published in PUBLISHED_GOALS.items():
        for run in runs(f"goals/{world}"):
            by_goal = percents({"success": one} for one in run["eval"]["success_by_goal"])
            lines.append([world, str(run["data"]["transitions"] // 1000), by_goal, percents([run["eval"]]), *published])
    return lines


def forty() -> Lines:
    lines = [["Data", "Episodes", "ReFORM, by task", "ReFORM", "The plan", "Published, on official data"]]
    for data in DATASETS:
        ours, plan = (f"cpu-40/{data}-*/{algo}/*" for algo in ("reform", "plan"))
        cells = ["", "not run", ""]
        if found := runs(ours):
            cells = [f"{found[0]['data']['transitions'] // 1000:,}", successes(ours), f"{mean_success(ours):.0f}"]
        lines.append([data, *cells, f"{mean_success(plan):.0f}", PUBLISHED.get(data, "")])
    return lines


def wide() -> Lines:
    columns = {"camera": "Camera", "positions": "True positions", "blind": "No camera"}
    columns["rough"] = "Rough camera"
    lines = [["Task", *columns.values()]]
    for task in HELD_OUT_TASKS:
        lines.append([task, *(successes(f"metaworld-wide/{task}/{eyes}") for eyes in columns)])
    return [*lines, ["Mean", *(f"{mean_success(f'metaworld-wide/*/{eyes}'):.0f}" for eyes in columns)]]


def ocbench() -> Lines:
    lines = [["Lite task", "Episodes", "Cloning", "IFQL", "ReFORM"]]
    for task in sorted(
        (path.name for path in (RESULTS / "ocbench").iterdir()), key=lambda name: ("single" not in name, name)
    ):
        cells = (successes(f"ocbench/{task}/{name}") for name in ("cloning", "ifql", "reform"))
        lines.append([task.replace("-lite", "").replace("-task", " "), "500" if "single" in task else "1,000", *cells])
    return lines


def ocbench_ablations() -> Lines:
    keys = ("standardize_actions", "contact_features", "damp_echoes", "bc_steps", "max_shift")
    cells = (successes(f"ocbench/block-lite-single-task1/without-{key}") for key in keys)
    return [["Without", *(f"`{key}`" for key in keys)], ["ReFORM on block-single", *cells]]


def baselines() -> Lines:
    def cells(data: str, algo: str) -> list[str]:
        folder = f"cpu-study/cube-single-{data}-task2/{algo}"
        audit = read_versioned_json(RESULTS / folder / "seed0" / "evaluation-seed0.json")["audit"]
        returns = [run["eval"]["return_mean"] for run in runs(f"{folder}/*")]
        return [successes(f"{folder}/*"), f"{mean(returns):.0f}", f"{audit['far_share']:.1%}"]

    algos = [path.name for path in (RESULTS / "cpu-study" / "cube-single-noisy-task2").iterdir()]
    rows = [[f"`{algo}`", *cells("noisy", algo), *cells("clean", algo)] for algo in sorted(algos)]
    header = ["`algo`", "Success, noisy", "Return", "Far", "Success, clean", "Return", "Far"]
    return [header, *sorted(rows, key=lambda row: -float(row[2]))]


def speeds() -> Lines:
    columns = {
        "Update, ms": ("tuned", "update_ms", ".1f"),
        "Limit, ms": ("tuned", "limit_ms", ".1f"),
        "Ratio": ("tuned", "limit_ratio", ".2f"),
        "Peak MB": ("tuned", "peak_memory_mb", "d"),
        "`act`, ms": ("acting", "latency_ms", ".2f"),
        "onnxruntime, ms": ("acting", "onnx_latency_ms", ".2f"),
    }
    lines = [["", *columns, "Without the kernel, ms", "Its gain"]]
    for name, (label, _) in speed.CASES.items():
        fused, unfused = (
            [read_versioned_json(RESULTS / "speed" / f"{file}-{run}.json") for run in range(speed.RUNS)]
            for file in (name, f"{name}-unfused")
        )
        cells = [format(median(run[part][key] for run in fused), style) for part, key, style in columns.values()]
        ours, theirs = (median(run["tuned"]["update_ms"] for run in found) for found in (fused, unfused))
        lines.append([label, *cells, f"{theirs:.1f}", f"{theirs / ours - 1:.0%}"])
    return lines


def stacks() -> Lines:
    lines = [["Networks", "Batch", "In turn", "In a stack of 8", "Gain"]]
    for name in speed.STACKS:
        found = read_versioned_json(RESULTS / "speed" / f"stack-{name}.json")
        model, alone = found["settings"]["model"], found["tuned"]["update_ms"]
        stacked, widths = found["stacked"]["8"]["update_ms_per_run"], model["hidden_dims"]
        times = (f"{figure:.2f}" for figure in (alone, stacked, alone / stacked))
        lines.append([f"{len(widths)} x {widths[0]}", str(model["batch_size"]), *times])
    return lines


def fine_tuning() -> Lines:
    lines = [["Thousand steps", *(f"Task {task}" for task in TASKS)]]
    for thousands in (0, 50, 100):
        points = ([run["curve"] for run in runs(f"online/task{task}/*")] for task in TASKS)
        cells = (
            percents(one for curve in seeds for one in curve if round(one.get("env_steps", 0), -4) == 1000 * thousands)
            for seeds in points
        )
        lines.append([str(thousands), *cells])
    return lines


def checks() -> Lines:
    rows = ([one.finds, one.outcome, one.override or f"Skip `{one.key}`"] for one in Check)
    return [["What is found", "What is done", "Override"], *rows]


TABLES: dict[str, Callable[[], Lines]] = {
    "checks": checks,
    "baselines": baselines,
    "forty": forty,
    "ocbench": ocbench,
    "ocbench-ablations": ocbench_ablations,
    "goals": goals,
    "wide": wide,
    "cube-online": fine_tuning,
    "ranking": lambda: ranking_study.table(ranking_study.read_study(RESULTS / "ranking")),
    "speed": speeds,
    "stacks": stacks,
}


def rebuilt(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        text = markdown_table(TABLES[match[2]](), labels=3 if match[2] == "checks" else 1)
        return match[1] + re.sub(r"(?<![a-z])-(?=\d)", "\N{MINUS SIGN}", text)

    return re.sub(r"(<!-- table: (\S+) -->\n)(\|.*\n)*", table, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(rebuilt(path.read_text(encoding="utf-8")), encoding="utf-8")
