"""Rebuilds the manual's tables from experiments/results: python experiments/tables.py

A page asks for one with the comment <!-- table: NAME --> on the line above it.
"""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import mean, median, pstdev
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
VC1_TASKS = ("assembly", "bin-picking", "button-press-topdown", "drawer-open", "hammer")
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


def recipe() -> Lines:
    lines = [["Data", *(f"Task {task}" for task in TASKS), "Mean"]]
    for data in ("cube-single-clean", "cube-single-noisy"):
        cells = [successes(f"cpu-recipe/{data}-task{task}/ifql/*") for task in TASKS]
        lines.append([data, *cells, f"{mean_success(f'cpu-recipe/{data}-*/ifql/*'):.1f}"])
    return lines


def plan() -> Lines:
    lines = [["Data", *(f"Task {task}" for task in TASKS), "Mean", "Published, on official data"]]
    for data in DATASETS:
        cells = [successes(f"cpu-40/{data}-task{task}/plan/*") for task in TASKS]
        lines.append([data, *cells, f"{mean_success(f'cpu-40/{data}-*/plan/*'):.1f}", PUBLISHED.get(data, "")])
    return lines


def goals() -> Lines:
    lines = [["Clean data", "Episodes", "By goal", "Our plan", "GCIQL", "HIQL", "Best published"]]
    for world, published in PUBLISHED_GOALS.items():
        for run in runs(f"goals/{world}"):
            by_goal = percents({"success": one} for one in run["eval"]["success_by_goal"])
            lines.append([world, str(run["data"]["transitions"] // 1000), by_goal, percents([run["eval"]]), *published])
    return lines


def forty() -> Lines:
    lines = [["Data", *(f"Task {task}" for task in TASKS), "Mean", "ReFORM, task 2"]]
    for data in DATASETS:
        cells = [successes(f"cpu-40/{data}-task{task}/ifql/*") for task in TASKS]
        overall, reform = mean_success(f"cpu-40/{data}-*/ifql/*"), successes(f"cpu-40/{data}-task2/reform/*")
        lines.append([data, *cells, f"{overall:.1f}", reform])
    return lines


def algorithms() -> Lines:
    lines = [["`algo`", "Updates", "clean", "noisy"]]
    for algo in ("ifql", "reform", "laser", "qc"):
        clean, noisy = (f"cpu-recipe/cube-single-{data}-task2/{algo}/*" for data in ("clean", "noisy"))
        lines.append([f"`{algo}`", f"{runs(clean)[0]['steps']:,}", successes(clean), successes(noisy)])
    return lines


def push_t(folder: str) -> Lines:
    scores = [(str(run["seed"]), run["eval"]) for run in runs(f"{folder}/*")]
    rows = [[seed, f"{score['score']:.3f}", f"{100 * score['success']:.1f}"] for seed, score in scores]
    return [["Seed", "Score", "Success, %"], *rows]


def metaworld() -> Lines:
    lines = [["Task", "With the camera", "Without"]]
    for task in VC1_TASKS:
        lines.append([task, *(successes(f"metaworld/{task}/{eyes}/*") for eyes in ("camera", "blind"))])
    return lines


def wide() -> Lines:
    columns = {"camera": "Camera", "camera-0.1": "0.1's encoder", "positions": "True positions", "blind": "No camera"}
    columns["rough"] = "Rough camera"
    lines = [["Task", *columns.values()]]
    for task in HELD_OUT_TASKS:
        lines.append([task, *(successes(f"metaworld-wide/{task}/{eyes}") for eyes in columns)])
    return [*lines, ["Mean", *(f"{mean_success(f'metaworld-wide/*/{eyes}'):.0f}" for eyes in columns)]]


def disturbed() -> Lines:
    lines = [["Task", "As logged", "Brightness ± 20%", "Camera moved 2 cm", "Through a codec"]]
    for task in VC1_TASKS[:2]:
        seeds = f"metaworld/{task}/camera/*"
        found = [read_versioned_json(path) for path in sorted(RESULTS.glob(f"{seeds}/disturbed.json"))]
        cells = (percents({"success": one[key]} for one in found) for key in ("brightness", "moved", "codec"))
        lines.append([task, successes(seeds), *cells])
    return lines


def study(folder: str) -> Lines:
    rows = {}
    for method in (RESULTS / folder).iterdir():
        seeds = runs(f"{folder}/{method.name}/*")
        returns = [run["eval"]["return_mean"] for run in seeds]
        halfway = [point["success"] for run in seeds for point in run["curve"] if 2 * point["step"] == run["steps"]]
        audit = read_versioned_json(method / "seed0" / "evaluation-seed0.json")["audit"]
        rows[-mean(returns), method.name] = [
            f"`{method.name}`",
            percents(run["eval"] for run in seeds),
            f"{mean(returns):.1f} ± {pstdev(returns):.1f}",
            f"{mean(halfway):.0%}",
            f"{audit['distance_ratio']:.2f}",
            f"{audit['far_share']:.1%}",
            "" if method.name == "bc" else f"{audit['q_mean']:.0f}",
        ]
    header = ["`algo`", "Success by seed, %", "Return", "Success halfway", "Distance", "Far", "Q"]
    return [header, *(rows[key] for key in sorted(rows))]


def curves(folder: str, label: str, along: str) -> Lines:
    """Success in %, a row for each seed. Rounds of fine-tuning end near their thousands, not on them."""
    seeds = runs(f"{folder}/*")
    header = [label, *(f"{point.get(along, 0) / 1000:.0f}" for point in seeds[0]["curve"])]
    rows = [[f"Seed {run['seed']}", *(f"{100 * point['success']:g}" for point in run["curve"])] for run in seeds]
    return [header, *rows]


def paper_size() -> Lines:
    (curve,) = (run["curve"] for run in runs("paper-size/*"))
    return [
        ["Thousand updates", *(str(point["step"] // 1000) for point in curve)],
        ["Success, %", *(percents([point]) for point in curve)],
        ["Return", *(f"{point['return_mean']:.0f}" for point in curve)],
    ]


def speeds() -> Lines:
    columns = {
        "Update, ms": ("tuned", "update_ms", ".1f"),
        "Limit, ms": ("tuned", "limit_ms", ".1f"),
        "Ratio": ("tuned", "limit_ratio", ".2f"),
        "Peak MB": ("tuned", "peak_memory_mb", "d"),
        "`act`, ms": ("acting", "latency_ms", ".2f"),
        "onnxruntime, ms": ("acting", "onnx_latency_ms", ".2f"),
    }
    lines = [["", *columns, "Ratio's range"]]
    for name, (label, _) in speed.CASES.items():
        found = [read_versioned_json(RESULTS / "speed" / f"{name}-{run}.json") for run in range(speed.RUNS)]
        cells = [
            format(median(run[part][key] for run in found), style) if part in found[0] else ""
            for part, key, style in columns.values()
        ]
        ratios = sorted(run["tuned"]["limit_ratio"] for run in found)
        lines.append([label, *cells, f"{ratios[0]:.2f}\N{EN DASH}{ratios[-1]:.2f}"])
    return lines


def race() -> Lines:
    def recipe(folder: str) -> float:
        return median(read_versioned_json(path)["tuned"]["update_ms"] for path in RESULTS.glob(f"{folder}/recipe-*"))

    def quickstart(version: str) -> float:
        return median(run["wall_seconds"] for run in runs(f"quickstart-race/{version}/*"))

    update = read_versioned_json(RESULTS / "update-race.json")
    rows = {
        "A paper-size ReFORM update, ms": (update["other_ms"], update["now_ms"]),
        "An update of `experiment=cpu`, ms": (recipe("speed-0.1"), recipe("speed")),
        "The quickstart's training, s": (quickstart("0.1"), quickstart("now")),
    }
    cells = [[label, f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}"] for label, (old, new) in rows.items()]
    return [["Median of", "Version 0.1", "Now", "Ratio"], *cells]


def stacks() -> Lines:
    lines = [["Networks", "Batch", "In turn", "In a stack of 8", "Gain"]]
    for path in sorted(RESULTS.glob("stacks/*.json")):
        found = read_versioned_json(path)
        model, alone = found["settings"]["model"], found["tuned"]["update_ms"]
        stacked, widths = found["stacked"]["8"]["update_ms_per_run"], model["hidden_dims"]
        times = (f"{figure:.2f}" for figure in (alone, stacked, alone / stacked))
        lines.append([f"{len(widths)} x {widths[0]}", str(model["batch_size"]), *times])
    return lines


def gpu() -> Lines:
    found = json.loads((RESULTS / "gpu" / "tf32.json").read_text())
    rows = {"`compile=false`": found["eager"], "Under the Trainer, with graphs for the losses": found["tuned"]}
    rows |= {f"A stack of {size}, as one graph": one for size, one in found["stacked"].items()}
    return [["", "Update of one run, ms", "Kernels"]] + [
        [
            name,
            f"{one.get('update_ms_per_run', one['update_ms']):.2f}",
            f"{one['kernels']:.0f}" if "kernels" in one else "",
        ]
        for name, one in rows.items()
    ]


def serving() -> Lines:
    lines = [["", "`evaluate`", "openpi's client", "Ours, 100 ms late", "Missed ticks", "`act`, ms", "Added, ms"]]
    for name, label in (("cube", "cube-single-clean, task 2"), ("assembly", "assembly, from a camera")):
        found = json.loads((RESULTS / "serving" / f"{name}.json").read_text())
        cells = [percents([found[part]]) for part in ("evaluate", "openpi", "delayed")]
        cells += ["{missed} of {ticks:,}".format(**found["delayed"])]
        lines.append([label, *cells, *(f"{found['cost'][key]:.1f}" for key in ("act_ms", "added_ms"))])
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
    "paper-size": paper_size,
    "plan": plan,
    "goals": goals,
    "forty": forty,
    "recipe": recipe,
    "algorithms": algorithms,
    "push-t": partial(push_t, "pusht"),
    "push-t-pixels": partial(push_t, "pusht-pixels"),
    "metaworld": metaworld,
    "wide": wide,
    "disturbed": disturbed,
    "noisy": partial(study, "cpu-study/cube-single-noisy-task2"),
    "clean": partial(study, "cpu-study/cube-single-clean-task2"),
    "ablations": partial(study, "cpu-ablations/cube-single-noisy-task2"),
    "cube-online": fine_tuning,
    "push-t-online": partial(curves, "pusht-online", "Thousand steps online", "env_steps"),
    "ranking": lambda: ranking_study.table(ranking_study.read_study(RESULTS / "ranking")),
    "speed": speeds,
    "race": race,
    "gpu": gpu,
    "stacks": stacks,
    "serving": serving,
}


def rebuilt(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        text = markdown_table(TABLES[match[2]](), labels=3 if match[2] == "checks" else 1)
        return match[1] + re.sub(r"(?<![a-z])-(?=\d)", "\N{MINUS SIGN}", text)

    return re.sub(r"(<!-- table: (\S+) -->\n)(\|.*\n)*", table, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(rebuilt(path.read_text(encoding="utf-8")), encoding="utf-8")
