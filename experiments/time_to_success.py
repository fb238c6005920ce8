"""A table of times to 90% success: python experiments/time_to_success.py SPEEDS RUNS [RUNS ...]

A run's time is its updates to 90% success, times what `bench` measured for one update on an idle machine. The run's own
clock would also count evaluations, and whatever ran beside it.
"""

import sys
from pathlib import Path
from statistics import mean, median
from typing import Any

from reform_pl.analysis.gather import Run, gather
from reform_pl.analysis.grouping import group_by
from reform_pl.analysis.tables import escape_markdown, markdown_table
from reform_pl.runs.results import read_versioned_json

GOAL = 0.9


def method_name(algo: str, options: dict[str, Any]) -> str:
    """The algorithm, with the options that the race varies."""
    name = algo if options.get("distill", True) else f"{algo}, no distillation"
    return name if options.get("chunk", 1) == 1 else f"{name}, chunks of {options['chunk']}"


def method_of(run: Run) -> str:
    return method_name(run.algo, {key.removeprefix("algo."): value for key, value in run.settings.items()})


def update_times(folder: Path) -> dict[str, float]:
    """Milliseconds for each method: the median over its `bench` files."""
    algos_and_times = [
        (report["settings"]["algo"], report["tuned"]["update_ms"])
        for report in map(read_versioned_json, folder.glob("*.json"))
    ]
    by_method = group_by(algos_and_times, lambda pair: method_name(pair[0]["name"], pair[0]))
    return {method: median(time for _, time in pairs) for method, pairs in by_method.items()}


def updates_to_goal(run: Run) -> int | None:
    return next((point.step for point in run.curve if (point.success or 0) >= GOAL - 1e-6), None)


def race_table(speeds: Path, roots: list[Path]) -> str:
    """One row for each method that has both runs and a speed. A seed that never arrives makes the time a bound."""
    milliseconds = update_times(speeds)
    lines = [["Method", "Thousand updates, by seed", "ms an update", "Mean seconds"]]
    methods = group_by(gather(*roots).runs, method_of)
    for method in sorted(methods.keys() & milliseconds.keys()):
        arrivals = [(updates_to_goal(run), run.steps) for run in sorted(methods[method], key=lambda run: run.seed)]
        by_seed = ", ".join(f"{arrived / 1000:g}" if arrived else f"over {last / 1000:g}" for arrived, last in arrivals)
        seconds = mean(arrived or last for arrived, last in arrivals) * milliseconds[method] / 1000
        bound = "" if all(arrived for arrived, _ in arrivals) else "over "
        lines.append([escape_markdown(method), by_seed, f"{milliseconds[method]:.1f}", f"{bound}{seconds:.0f}"])
    return markdown_table(lines, labels=2)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    print(race_table(Path(sys.argv[1]), [Path(root) for root in sys.argv[2:]]), end="")
