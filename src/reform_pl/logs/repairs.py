"""Naming a log's bad values by episode, frame and entry, and mending them where that is asked for."""

import logging
from dataclasses import replace

import numpy as np

from reform_pl.data.legend import labels
from reform_pl.data.suspects import find_spikes, find_wraps, with_seam
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.errors import UserError
from reform_pl.logs.catalogue import Catalogue
from reform_pl.logs.steps import Source, Steps
from reform_pl.networks.seams import Angle

log = logging.getLogger(__name__)

Angles = dict[str, dict[int, Angle]]  # By field and entry.
_FIELDS, _MOST_NAMED = ("actions", "observations"), 5
_ROOM_FOR_A_SEAM = 0.02  # Of a turn.


def refuse_flaws(sources: list[Source], catalogue: Catalogue) -> None:
    flawed = [(source.steps, rows) for source in sources if len(rows := np.flatnonzero(source.steps["flawed"]))]
    if flawed:
        steps, row = flawed[0][0], int(flawed[0][1][0])
        entry, cause = steps.flaws[steps.origin(row)].explain(steps["rows"][row])
        remedy = catalogue.leaving_out(key for steps, rows in flawed for key in catalogue.keys_at(steps, rows))
        raise UserError(f"{cause}\nThat is {catalogue.place(steps, row)}, {entry}. Repair the value. {remedy}".strip())


def without_spikes(source: Source, catalogue: Catalogue) -> Steps:
    """They are only named, unless `repair_spikes` is set."""
    steps, named, keys = source.steps, [], []
    for field in _FIELDS:
        values, given = _given(source, field)
        spikes = {entry: given[rows] for entry, rows in find_spikes(values)}
        for entry, rows in spikes.items():
            usual, label = steps[field][np.setdiff1d(given, rows), entry], labels(source.located.naming[field])[entry]
            more = f", and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            named.append(
                f"{label} is {steps[field][rows[0], entry]:g} at {catalogue.place(steps, rows[0])}{more}; "
                f"its other values run from {usual.min():.4g} to {usual.max():.4g}."
            )
            keys += catalogue.keys_at(steps, rows)
        if spikes and catalogue.options.repair_spikes:
            steps = _bridged(steps, field, spikes, given)
    if named and catalogue.options.repair_spikes:
        log.warning("Spikes are replaced from their neighbours: %s", _listed(named))
    elif named:
        log.warning(
            "The log has spikes, which would set a policy's scale and so ruin it: %s\n"
            "To replace them from their neighbours: %s",
            *(_listed(named), f"data.repair_spikes=true\n{catalogue.leaving_out(keys)}".strip()),
        )
    return steps


def wrapping_angles(sources: list[Source], catalogue: Catalogue) -> Angles:
    angles: Angles = {field: {} for field in _FIELDS}
    named = []
    for source, field in ((source, field) for source in sources for field in _FIELDS):
        values, given = _given(source, field)
        ends = np.diff(source.steps["episode"][given], append=-1) != 0
        for angle, rows in find_wraps(values, ends) if values.size else ():
            if angles[field].setdefault(angle.entry, angle) is angle:
                label, place = (
                    labels(source.located.naming[field])[angle.entry],
                    catalogue.place(source.steps, given[rows[0]]),
                )
                before, after = values[rows[0] - 1 : rows[0] + 1, angle.entry]
                named.append(f"{label} wraps {len(rows):,} times, first from {before:.4g} to {after:.4g} at {place}.")
    if named and not catalogue.options.unwrap_angles:
        log.warning(
            "The log has angles that wrap, and a policy would give values between their two ends: %s\n"
            "To learn them without that seam, and still act in your range: data.unwrap_angles=true",
            _listed(named),
        )
    return angles


def with_seams(data: Transitions, angles: Angles) -> Transitions:
    """With a legend that says where each angle's seam is to lie."""
    assert data.legend
    moved: dict[str, list[list[float]]] = {}
    for field, values in zip(_FIELDS, (data.actions, data.states), strict=True):
        for entry, found in sorted(angles[field].items()):
            angle, room = with_seam(found, values[:, entry])
            moved.setdefault(field, []).append(list(angle))
            if room < _ROOM_FOR_A_SEAM:
                log.warning(
                    "%s goes all the way round, so it still wraps, at %.4g.%s",
                    *(labels(getattr(data.legend, field))[entry], angle.seam),
                    f" model.angles=[{entry}] learns from its cosine and sine." if field == "observations" else "",
                )
    return replace(data, legend=replace(data.legend, angles=moved))


def _given(source: Source, field: str) -> tuple[np.ndarray, np.ndarray]:
    """The vectors that the log has of this field, and their rows."""
    values, acted = source.steps[field], source.steps["acted"]
    if not source.located.naming[field]:
        return np.zeros((0, 0)), np.zeros(0, int)
    if field != "actions" or acted.all():
        return values, row_numbers(len(values))
    return values[acted], np.flatnonzero(acted)


def _bridged(steps: Steps, field: str, spikes: dict[int, np.ndarray], given: np.ndarray) -> Steps:
    """Each spike gets its episode's nearest good value: a mean would be wrong for a switch or an angle."""
    values, episode = steps[field].copy(), steps["episode"]
    for entry, rows in spikes.items():
        good = np.setdiff1d(given, rows)
        sides = good[(np.searchsorted(good, rows) - [[1], [0]]).clip(0, len(good) - 1)]
        nearer = (abs(sides - rows) + len(steps) * (episode[sides] != episode[rows])).argmin(0)
        values[rows, entry] = values[sides[nearer, np.arange(len(rows))], entry]
    changed = {field: values}
    if field == "observations" and "next_observations" in steps:
        following, later = steps["next_observations"], np.roll(steps[field], -1, 0)
        changed["next_observations"] = np.where(following == later, np.roll(values, -1, 0), following)
    return replace(steps, fields=steps.fields | changed)


def _listed(sentences: list[str]) -> str:
    rest = [f"And so do {len(sentences) - _MOST_NAMED} more entries."] if len(sentences) > _MOST_NAMED else []
    return " ".join(sentences[:_MOST_NAMED] + rest)
