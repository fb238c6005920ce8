"""What `compare` does: fit models to the log, check them, play every policy in them, and rank."""

import logging
from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

from reform_pl.data.transitions import Transitions
from reform_pl.evaluation.audit import audit
from reform_pl.evaluation.ranking.candidates import find_candidates
from reform_pl.evaluation.ranking.checks import check, unfit_log
from reform_pl.evaluation.ranking.models import ModelRollouts, Outcomes, default_steps, fitted_models
from reform_pl.models import on_kernel
from reform_pl.runs.settings import CompareSettings
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import make_folder, require_outputs_replaceable, write_bytes, write_json
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.plotting import COLOURS, house_style, panels, png
from reform_pl.utils.seeding import derive_seed

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_LONGEST_HORIZON = 200  # The models' errors add up.
_HELD_OUT_FRACTION = 0.1
_LONGEST_NAME = 60


def compare(settings: CompareSettings) -> None:
    runs = find_candidates(settings.runs, settings.plugin)
    require_outputs_replaceable(settings.out / "ranking.json", ["ranking"], [settings.out / "ranking.png"])
    make_folder(settings.out)
    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "seed": settings.seed}
    first = next(iter(runs.values()))
    training, held_out = first.load_data(settings.data.path)
    if encoder := first.agent.preprocessor.encoder:
        training, held_out = encoder.applied(training), held_out and encoder.applied(held_out)
    if reason := unfit_log(training, held_out):
        _decline(settings, report, reason)
    was_held_out = held_out is not None
    if held_out is None or held_out.episodes < _HELD_OUT_FRACTION / 2 * training.episodes:
        (training, held_out), was_held_out = training.split(_HELD_OUT_FRACTION), False
    assert held_out is not None

    # What any of the runs has been told about angles and frames helps the models too.
    features = max(
        (run.agent.preprocessor for run in runs.values()), key=lambda preprocessor: preprocessor.encoded_shape
    ).features
    models = fitted_models(training, features, settings.model_steps or default_steps(training), settings.seed)
    checked = check(models, held_out)
    log.info("%s", checked.describe())
    report |= {"check": asdict(checked)}
    if reason := checked.fault():
        _decline(settings, report, reason)

    longest = int(np.diff(training.episode_starts, append=len(training)).max())
    horizon = settings.horizon or first.horizon or min(longest, _LONGEST_HORIZON)
    starts = _starts(training, settings.episodes, settings.seed)
    rollouts = ModelRollouts(models, starts, horizon, checked.most_disagreement, settings.seed)
    played, flagged = {}, {}
    with on_kernel(), progress_bar("Playing", len(runs), "policy", leave=False) as bar:
        for name, run in runs.items():
            audited = audit(run.agent, training, held_out, held_out=was_held_out, seed=settings.seed)
            flagged[name] = audited.figures()["flagged"]
            played[name] = rollouts.forfeit() if flagged[name] else rollouts.play(run.agent)
            bar.update()

    order = sorted(runs, key=lambda name: -played[name].returns.mean())
    ranking = [_entry(name, runs[name], played, order) | {"flagged": flagged[name]} for name in order]
    write_json(
        settings.out / "ranking.json", report | {"episodes": len(starts), "horizon": horizon, "ranking": ranking}
    )
    with house_style():
        write_bytes(settings.out / "ranking.png", png(ranking_figure(ranking, horizon)))
    log.info("%s\nWritten to %s", _describe(ranking), settings.out)


def _decline(settings: CompareSettings, report: dict[str, Any], reason: str) -> NoReturn:
    """An earlier ranking in the same folder must not pass for this one."""
    write_json(settings.out / "ranking.json", report | {"declined": reason, "ranking": []})
    (settings.out / "ranking.png").unlink(missing_ok=True)
    raise UserError(f"compare cannot rank policies from this log: {reason}{'' if reason.endswith('?') else '.'}")


def _starts(data: Transitions, count: int, seed: int) -> torch.Tensor:
    """Each logged start is used once before any is used again."""
    rows = np.resize(np.random.default_rng(derive_seed(seed, "starts")).permutation(data.episode_starts), count)
    return torch.as_tensor(data.select(rows).observations)


def _entry(name: str, run: StoredRun, played: dict[str, Outcomes], order: list[str]) -> dict[str, Any]:
    returns = played[name].returns
    # Episode by episode, since what a start is worth is the same for both.
    gaps = {other: _interval(returns - played[other].returns) for other in order if other != name}
    return {
        "name": name,
        "run": str(run.folder.path),
        "checkpoint": str(run.path),
        "algo": run.description["algo"],
        "steps": run.description["steps"],
        "estimate": float(returns.mean()),
        "interval": _interval(returns),
        "left_support": float(played[name].left_support.mean()),
        "inseparable_from": [other for other, (low, high) in gaps.items() if low <= 0 <= high],
    }


def _interval(values: np.ndarray) -> list[float]:
    """Student's 95% interval of the mean."""
    margin = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5
    return [float(values.mean() - margin), float(values.mean() + margin)]


def _describe(ranking: list[dict[str, Any]]) -> str:
    places, lines = {entry["name"]: place for place, entry in enumerate(ranking, 1)}, []
    for name, entry in zip(places, ranking, strict=True):
        notes = [f"{entry['estimate']:.4g} (95%: {entry['interval'][0]:.4g} to {entry['interval'][1]:.4g})"]
        if entry["flagged"]:
            notes = ["the worst return, since the audit finds it off the data's support"]
        elif entry["left_support"]:
            notes.append(f"leaves the support in {entry['left_support']:.0%} of episodes")
        if rivals := entry["inseparable_from"]:
            notes.append(f"cannot be separated from {', '.join(str(places[rival]) for rival in rivals)}")
        lines.append(f"{places[name]:>3}. {name}: {'; '.join(notes)}")
    return "\n".join(lines)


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
