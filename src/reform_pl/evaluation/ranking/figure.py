"""The picture of a ranking."""

from typing import Any

from matplotlib.figure import Figure

from reform_pl.utils.plotting import COLOURS, panels

_LONGEST_NAME = 60


def ranking_figure(ranking: list[dict[str, Any]], horizon: int) -> Figure:
    figure, (panel,) = panels(1, 1, 8, 1.2 + 0.25 * len(ranking))
    labelled = set()
    for row, entry in enumerate(ranking):
        label, colour = _verdict(entry, ranking[0])
        style: dict[str, Any] = {"color": colour, "fmt": "o", "label": None if label in labelled else label}
        panel.errorbar(entry["estimate"], row, xerr=abs(entry["interval"][1] - entry["estimate"]), **style)
        labelled.add(label)
    names = [name if len(name := entry["name"]) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}" for entry in ranking]
    panel.set_yticks(range(len(ranking)), names)
    panel.set(ylim=(len(ranking) - 0.5, -0.5), xlabel=f"Return of {horizon} steps in the models, with its 95% interval")
    panel.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _verdict(entry: dict[str, Any], best: dict[str, Any]) -> tuple[str, str]:
    if entry["left_support"] > 0.5:
        return "leaves the data's support", COLOURS[1]
    if entry is best or entry["name"] in best["inseparable_from"]:
        return "first, or inseparable from it", COLOURS[0]
    return "behind the first", "0.5"
