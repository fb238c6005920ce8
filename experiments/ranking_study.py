"""How well `compare` ranks.

python experiments/ranking_study.py score FOLDER     plays each policy of FOLDER/ranking.json, and fits its Q
python experiments/ranking_study.py report RESULTS   prints the table, and draws RESULTS/ranking-study.png
"""

import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from reform_pl.deploy.policy import Policy
from reform_pl.envs.registry import suite_for
from reform_pl.evaluation.fqe import FittedQ
from reform_pl.evaluation.reporting.tables import markdown_table
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import read_versioned_json
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import write_bytes, write_json
from reform_pl.utils.plotting import COLOURS, house_style, panels, png

EPISODES = 50
FQE_STEPS = 2500


def score(folder: Path) -> None:
    """Adds to FOLDER/scores.json what it lacks."""
    path, ranking = folder / "scores.json", read_versioned_json(folder / "ranking.json")["ranking"]
    scores = read_versioned_json(path)["policies"] if path.exists() else {}
    runs = {entry["name"]: StoredRun(Path(entry["checkpoint"])) for entry in ranking}
    first = next(iter(runs.values()))
    simulator = first.simulator()
    data, _ = first.load_data()
    # Returns are in the rewards that the runs learned from: Push-T's own punish a success for ending the episode.
    offset = suite_for(first.folder.read_settings().env, None).reward_offset
    with closing(Rollouts(simulator, EPISODES, cores=1)) as rollouts:
        for name in [name for name in runs if name not in scores]:
            played = rollouts.summarize(episodes := rollouts.play(Policy(runs[name].agent), seed=0))
            real = played["return_mean"] + offset * np.mean([len(episode.rewards) for episode in episodes])
            fitted = FittedQ(runs[name].agent, data)
            fitted.fit(FQE_STEPS)
            scores[name] = {"return": real, "success": played["success"], "fqe": fitted.value_at_logged_starts()}
            write_json(path, {"format_version": 1, "policies": scores})


def read_study(root: Path) -> dict[str, dict[str, np.ndarray]]:
    """For each dataset, a column for each figure, in the order of the ranking."""
    study = {}
    for path in sorted(root.glob("*/scores.json")):
        scores = read_versioned_json(path)["policies"]
        rows = [row | scores[row["name"]] for row in read_versioned_json(path.with_name("ranking.json"))["ranking"]]
        keys = ("estimate", "interval", "left_support", "return", "fqe")
        study[path.parent.name] = {key: np.array([row[key] for row in rows]) for key in keys}
    return study


def correlation(columns: dict[str, np.ndarray], key: str) -> str:
    return f"{spearmanr(columns[key], columns['return']).statistic:.2f}"


def table(study: dict[str, dict[str, np.ndarray]]) -> list[list[str]]:
    header = ["Data", "Policies", "Off the support", "`compare`", "Fitted Q", "First choice's shortfall"]
    rows = []
    for name, columns in study.items():
        real, off = columns["return"], columns["left_support"] > 0.5
        correlations = [correlation(columns, key) for key in ("estimate", "fqe")]
        rows.append(
            [name, str(len(real)), str(off.sum()), *correlations, f"{(real.max() - real[0]) / np.ptp(real):.0%}"]
        )
    return [header, *rows]


def figure(study: dict[str, dict[str, np.ndarray]]) -> Figure:
    whole, axes = panels(len(study), 4, 3, 3)
    for panel, (name, columns) in zip(axes, study.items(), strict=True):
        off, margin = columns["left_support"] > 0.5, columns["interval"][:, 1] - columns["estimate"]
        for chosen, label, colour in ((~off, "on the support", COLOURS[0]), (off, "found to leave it", COLOURS[1])):
            style: dict[str, Any] = {"fmt": "o", "markersize": 4, "color": colour, "label": label}
            panel.errorbar(columns["return"][chosen], columns["estimate"][chosen], margin[chosen], **style)
        ours, theirs = (correlation(columns, key) for key in ("estimate", "fqe"))
        panel.set(title=f"{name}\nrank correlation {ours}; fitted Q {theirs}", xlabel="Real return")
    axes[0].set(ylabel="Estimate")
    axes[0].legend()
    return whole


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("score", "report"):
        sys.exit(__doc__)
    place = Path(sys.argv[2])
    if sys.argv[1] == "score":
        score(place)
    else:
        print(markdown_table(table(found := read_study(place)), labels=1))
        with house_style():
            write_bytes(place / "ranking-study.png", png(figure(found)))
