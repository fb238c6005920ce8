"""Bad values: NaN, dropouts and spikes. Each is filled in from its neighbours, or its step is left out."""

import math
from dataclasses import replace

import numpy as np

from reform_pl.data.formats.fields import VECTORS, Field
from reform_pl.data.log_checks import MOST_LEFT_OUT, Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.glitches import Cells, judged_leaps
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.schema import labels
from reform_pl.data.suspects import BRIEF, FAR, NEARLY_ALL, Runs, is_error_code
from reform_pl.utils.errors import UserError, abridged, setting

# An entry is smooth if its usual step is under this fraction of its spread. Noise has twice that.
_SMOOTH = 0.2
_SAMPLE_ROWS = 20_000


def refuse_flaws(sources: list[LogSource], catalogue: Catalogue) -> None:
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


def without_bad_values(source: LogSource, catalogue: Catalogue) -> tuple[LogSource, dict[Field, Cells]]:
    """Every value is then finite, and steps that could not be mended are `left_out`.

    With it come, by field, the leaps that nothing bears out or contradicts.
    """
    checks = catalogue.options.checks
    if Check.MISSING_VALUES in checks:
        missing = {field: _missing(source.steps, field) for field in filter(source.has_vectors, VECTORS)}
        source = _repaired(Check.MISSING_VALUES, source, missing, catalogue)
    if Check.DROPOUTS not in checks and Check.SPIKES not in checks:
        return source, {}
    leaps, steps = judged_leaps(source), source.steps

    def of(check: Check, field: Field, cells: Cells) -> Cells:
        kept = {e: rows[(steps[field][rows, e] == 0) == (check is Check.DROPOUTS)] for e, rows in cells.items()}
        return {entry: rows for entry, rows in kept.items() if len(rows) and check in checks}

    if "actions" in leaps:
        _refuse_error_codes(source, of(Check.SPIKES, "actions", leaps["actions"].unsettled), catalogue)
    for check in (Check.DROPOUTS, Check.SPIKES):
        wrong = {field: of(check, field, one.contradicted) for field, one in leaps.items()}
        source = _repaired(check, source, wrong, catalogue)
    return source, {field: one.unsettled for field, one in leaps.items() if Check.SPIKES in checks}


def ranges_without_leaps(
    sources: list[LogSource], unsettled: list[dict[Field, Cells]], field: Field
) -> list[list[float]]:
    """Each entry whose range a few far values would set, and its range without them. They stay in the data.

    A command that recurs, or that anything responds to, may be the whole task, and is never among them.
    """
    found = []
    for entry in sorted({entry for cells in unsettled for entry in cells.get(field, ())}):
        columns = [source.steps[field][:, entry] for source in sources]
        kept = [source.steps.given(field) for source in sources]
        whole = np.concatenate([column[rows] for column, rows in zip(columns, kept, strict=True)])
        for rows, cells in zip(kept, unsettled, strict=True):
            rows[cells.get(field, {}).get(entry, [])] = False
        rest = np.concatenate([column[rows] for column, rows in zip(columns, kept, strict=True)])
        low, high = float(rest.min()), float(rest.max())
        recurs = len(whole) - len(rest) > math.ceil((1 - NEARLY_ALL) * len(whole))
        if 0 < FAR * (high - low) < np.ptp(whole) and not (field == "actions" and recurs):
            found.append([entry, low, high])
    return found


def _refuse_error_codes(source: LogSource, unsettled: Cells, catalogue: Catalogue) -> None:
    """As a command, one would set the policy's limits."""
    for entry, rows in unsettled.items():
        values = source.steps["actions"][rows, entry]
        if codes := [value for value in np.unique(values).tolist() if is_error_code(value)]:
            found = _described(source, "actions", {entry: rows[values == codes[0]]}, catalogue)
            given = [f"{code:.10g}".replace("e+", "e") for code in (*(catalogue.options.error_codes or ()), *codes)]
            raise catalogue.options.checks.refusal(
                Check.SPIKES,
                f"{found} That looks like an error code, and nothing in the log responds to it.",
                f"To treat it as a missing value: {setting('data.error_codes', given)}",
            )


def _repaired(check: Check, source: LogSource, bad: dict[Field, Cells], catalogue: Catalogue) -> LogSource:
    steps, found, touched = source.steps, [], np.zeros(len(source.steps), bool)
    for field in filter(bad.get, bad):
        found.append(_described(replace(source, steps=steps), field, bad[field], catalogue))
        touched[np.concatenate(list(bad[field].values()))] = True
        source = replace(source, steps=_mended(source.steps, field, bad[field]))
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


def _missing(steps: Steps, field: Field) -> Cells:
    rows = np.flatnonzero(steps["flawed"] & steps.given(field))
    is_missing = np.isnan(steps[field][rows])
    return {int(entry): rows[is_missing[:, entry]] for entry in np.flatnonzero(is_missing.any(0))}


def _described(source: LogSource, field: Field, bad: Cells, catalogue: Catalogue) -> str:
    names = labels(source.located.naming[field.removeprefix("next_")])
    entry, *others = sorted(bad, key=lambda entry: bad[entry][0])
    more = f", and {abridged([names[other] for other in others])} have some too" if others else ""
    name, row = "The next " * field.startswith("next") + names[entry], bad[entry][0]
    return f"{name} is {source.steps[field][row, entry]:g} at {catalogue.place(source.steps, row)}{more}."


def _mended(steps: Steps, field: Field, bad: Cells) -> Steps:
    values, lost, series = steps[field].copy(), np.zeros(len(steps), bool), steps.series(field)
    following = steps["next_observations"].copy() if field == "observations" and "next_observations" in steps else None
    is_given = steps.given(field)  # Another field's repair may have left a row out.
    for entry, rows in bad.items():
        values[rows, entry], rows = 0, rows[is_given[rows]]
        if not len(rows):
            continue
        places = np.searchsorted(series.rows, rows)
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
