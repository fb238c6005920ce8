"""Bad values: NaN, dropouts and spikes. Each is filled in from its neighbours, or its step is left out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reform_pl.data.formats.fields import VECTORS
from reform_pl.data.log_checks import MOST_LEFT_OUT, Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.steps import Series, Source, Steps
from reform_pl.data.schema import labels
from reform_pl.data.statistics import find_targets
from reform_pl.data.suspects import BRIEF, Runs, find_dropouts, find_spikes, sampled, zero_columns
from reform_pl.utils.errors import UserError, abridged

Bad = dict[int, np.ndarray]  # For each entry, its bad places in a `Series`.
# An entry is smooth if its usual step is under this fraction of its spread. Noise has twice that.
_SMOOTH = 0.2
_SAMPLE_ROWS = 20_000


def refuse_flaws(sources: list[Source], catalogue: Catalogue) -> None:
    """Those that no repair will reach: in a flag, or in any field if missing values are not to be repaired."""
    flawed = []
    for steps in (source.steps for source in sources):
        rows = np.flatnonzero(steps["flawed"])
        if Check.MISSING_VALUES in catalogue.options.checks:
            numbers = [steps[name][rows] for name in (*VECTORS, "rewards") if name in steps]
            rows = rows[~np.any([np.isnan(one).any(tuple(range(1, one.ndim))) for one in numbers], axis=0)]
        flawed += [(steps, rows)] if len(rows) else []
    if flawed:
        remedy = catalogue.leaving_out(key for steps, rows in flawed for key in catalogue.keys_at(steps, rows))
        raise UserError(f"{_flaw(*flawed[0], catalogue)} Repair the value. {remedy}".strip())


def _flaw(steps: Steps, rows: np.ndarray, catalogue: Catalogue) -> str:
    entry, cause = steps.flaws[steps.origin(rows[0])].explain(steps["rows"][rows[0]])
    return f"{cause} That is {catalogue.place(steps, rows[0])}, {entry}."


def without_bad_values(source: Source, catalogue: Catalogue) -> Source:
    """Every value is then finite. Steps that could not be mended are `left_out`."""
    finders = {Check.MISSING_VALUES: _missing, Check.DROPOUTS: _dropouts, Check.SPIKES: _spikes}
    for check in filter(catalogue.options.checks.__contains__, finders):
        steps, found, touched = source.steps, [], np.zeros(len(source.steps), bool)
        for field in filter(source.has_vectors, VECTORS):
            series = source.steps.series(field)
            if bad := dict(finders[check](source, field, series)):
                found.append(_described(source, field, series, bad, catalogue))
                touched[series.rows[np.concatenate(list(bad.values()))]] = True
                source = replace(source, steps=_mended(source.steps, field, series, bad))
        if check is Check.MISSING_VALUES and len(rows := np.flatnonzero(steps["flawed"])):
            found, touched[rows] = [_flaw(steps, rows, catalogue)], True
            source = replace(source, steps=_without_unknown_rewards(source.steps))
        if found:
            _report(check, " ".join(found), steps, touched, source.steps.flag("left_out"), catalogue)
    return source


def _report(
    check: Check, found: str, steps: Steps, touched: np.ndarray, left_out: np.ndarray, catalogue: Catalogue
) -> None:
    checks, lost = catalogue.options.checks, left_out & ~steps.flag("left_out")
    what = {Check.MISSING_VALUES: "missing values", Check.DROPOUTS: "dropouts to zero", Check.SPIKES: "spikes"}[check]
    found = f"{touched.sum():,} of {len(steps):,} rows have {what}. {found}"
    if lost.mean() > MOST_LEFT_OUT:
        remedy = catalogue.leaving_out(catalogue.keys_at(steps, np.flatnonzero(lost)))
        raise checks.refusal(check, f"{found}\nToo many of them cannot be filled in.", remedy or _WITHOUT_THE_ENTRY)
    filled = (touched & ~lost).sum()
    checks.repaired(check, f"{found} Filled in from their neighbours: {filled:,}. Left out: {lost.sum():,}.")


_WITHOUT_THE_ENTRY = "Name the columns to use without that one in data.columns."


def _missing(source: Source, field: str, series: Series) -> Iterator[tuple[int, np.ndarray]]:
    rows = np.flatnonzero(source.steps["flawed"][series.rows])
    is_missing = np.isnan(series.values[rows])
    return ((int(entry), rows[is_missing[:, entry]]) for entry in np.flatnonzero(is_missing.any(0)))


def _dropouts(source: Source, field: str, series: Series) -> Iterator[tuple[int, np.ndarray]]:
    if not len(columns := zero_columns(series.values)):
        return iter(())
    are_positions = np.full(series.values.shape[1], field != "actions")
    if field == "actions" and source.has_vectors("observations"):
        states = source.steps["observations"]
        rows = sampled(np.flatnonzero(series.values[:, columns].all(1)), states.shape[1] + len(are_positions))
        targets = find_targets(series.values[rows], states[series.rows[rows]]) if len(rows) else []
        are_positions[[int(entry) for entry, *_ in targets]] = True
    return find_dropouts(series.values, series.stretch, columns, are_positions)


def _spikes(source: Source, field: str, series: Series) -> Iterator[tuple[int, np.ndarray]]:
    return find_spikes(series.values, series.stretch)


def _described(source: Source, field: str, series: Series, bad: Bad, catalogue: Catalogue) -> str:
    names = labels(source.located.naming[field.removeprefix("next_")])
    entry, *others = sorted(bad, key=lambda entry: bad[entry][0])
    place = catalogue.place(source.steps, series.rows[bad[entry][0]])
    more = f", and {abridged([names[other] for other in others])} have some too" if others else ""
    name = "The next " * field.startswith("next") + names[entry]
    return f"{name} is {series.values[bad[entry][0], entry]:g} at {place}{more}."


def _mended(steps: Steps, field: str, series: Series, bad: Bad) -> Steps:
    values, lost = steps[field].copy(), np.zeros(len(steps), bool)
    following = steps["next_observations"].copy() if field == "observations" and "next_observations" in steps else None
    for entry, places in bad.items():
        rows = series.rows[places]
        values[rows, entry], is_known = _filled(series.values[:, entry], places, series.stretch)
        lost[rows[~is_known]] = True
        if following is not None:  # The row before has the same bad value as its next.
            said, logged = following[rows - 1, entry], steps[field][rows, entry]
            same = rows[(rows > 0) & ((said == logged) | (np.isnan(said) & np.isnan(logged)))]
            following[same - 1, entry] = values[same, entry]
            lost[same - 1] |= np.isin(same, rows[~is_known])
    changed = {field: values} | ({} if following is None else {"next_observations": following})
    return replace(steps, fields=steps.fields | changed).leaving_out(lost)


def _filled(series: np.ndarray, places: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A value for each of `places` in `series` [rows], and whether its neighbours really tell it."""
    good = np.delete(series[: _SAMPLE_ROWS + len(places)], places[places < _SAMPLE_ROWS + len(places)])
    if len(good) < 2:
        return np.zeros(len(places)), np.zeros(len(places), bool)
    runs, spread = Runs.of(places, stretch), np.ptp(np.quantile(good, [0.1, 0.9]))
    before, after, lengths = (np.repeat(one, runs.lengths) for one in (runs.before, runs.after, runs.lengths))
    start, end, fraction = series[before], series[after], (places - before) / np.maximum(after - before, 1)
    # A value between the two sides would be wrong for a switch, or for an angle that has wrapped.
    is_jump = (abs(end - start) > np.ptp(good) / 2) | ((start % 1 == 0) & (end % 1 == 0))
    filled = start + (end - start) * np.where(is_jump, fraction > 0.5, fraction)
    is_smooth = np.median(abs(np.diff(good))) <= _SMOOTH * spread
    return np.where(before < 0, good[0], filled), (before >= 0) & (lengths <= BRIEF) & is_smooth


def _without_unknown_rewards(steps: Steps) -> Steps:
    if "rewards" not in steps:
        return steps
    is_unknown = np.isnan(steps["rewards"])
    return replace(steps, fields=steps.fields | {"rewards": np.nan_to_num(steps["rewards"])}).leaving_out(is_unknown)
