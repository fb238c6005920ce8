"""Pairing commands with states that come at times of their own, in a bag or in a table with two rates."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from reform_pl.data.formats.arrays import Arrays, InMemory, Notes, several
from reform_pl.data.formats.clocks import LONG_WAIT, as_seconds
from reform_pl.data.formats.fields import FLAGS, VERDICTS, match_fields, simplified
from reform_pl.data.log_checks import MOST_LEFT_OUT, Check, Checks
from reform_pl.data.log_options import FirstValues, LogOptions
from reform_pl.utils.errors import UserError, setting

# What a topic, joint or column holds before its first message: one number, or one for each entry.

_ALWAYS_FEW, _MOST_SECONDS_LOST = 2, 1.0
# A publisher is silent after this many of its usual periods. One with fewer messages speaks only on a change.
_STALE_PERIODS, _FEWEST_MESSAGES = 10, 5
_SIDES, _SAMPLE_ROWS = ("observations", "actions"), 1000
# A slower column is empty in this fraction of the rows, and in so many places. It never waits far longer than is usual.
_EMPTY, _PLACES = 0.4, 4


def first_value(given: FirstValues | None, names: Sequence[str], width: int) -> np.ndarray | None:
    """[width]: the value that is given under any of `names`."""
    for key, value in (given or {}).items():
        if simplified(key) in map(simplified, names):
            if np.size(value) not in (1, width):
                raise UserError(f"data.first_values gives {np.size(value)} numbers for {key}, which has {width}.")
            return np.broadcast_to(np.asarray(value, float).ravel(), width)
    return None


def check_late(where: str, name: str, lost: int, total: int, seconds: float, checks: Checks, key: str | None) -> None:
    """Of `total` commands, `lost` came before the first value of `name`, which `key` would set in data.first_values."""
    if not lost or (Check.LATE_TOPICS not in checks and lost < total):
        return
    found = f"{where}: {lost:,} of {total:,} commands come before the first value of {name}."
    if lost == total or (lost > _ALWAYS_FEW and (lost > MOST_LEFT_OUT * total or seconds > _MOST_SECONDS_LOST)):
        remedy = (
            key and f"To say what it was until then, put that in place of 0: {setting('data.first_values', {key: 0})}"
        )
        raise checks.refusal(Check.LATE_TOPICS, found, remedy or "")
    checks.repaired(Check.LATE_TOPICS, f"{found} They are left out.", is_optional=False)


def stale(times: np.ndarray, ticks: np.ndarray, least: float, is_command: bool) -> np.ndarray:
    """[ticks]: at which the latest of `times` is older than `least`, and than its publisher ever lets it be.

    A controller keeps to its last command, so a command that is silent for a while and then goes on is not stale.
    """
    if len(times) < _FEWEST_MESSAGES:
        return np.zeros(len(ticks), bool)
    latest = times[-1] if is_command else times[(np.searchsorted(times, ticks, side="right") - 1).clip(0)]
    return ticks - latest > max(least, _STALE_PERIODS * np.median(np.diff(times)))


def check_silent(where: str, name: str, is_stale: np.ndarray, is_command: bool, checks: Checks) -> np.ndarray:
    """[ticks]: those to leave out."""
    if Check.SILENT_TOPICS not in checks or not is_stale.any():
        return np.zeros_like(is_stale)
    found = f"{where}: {name} falls silent, and is stale at {is_stale.sum():,} of {len(is_stale):,} commands"
    found += f", from frame {is_stale.argmax()}."
    if is_stale.mean() > MOST_LEFT_OUT:
        raise checks.refusal(Check.SILENT_TOPICS, f"{found} If it is sent only when it changes, the log is right.")
    if is_command:
        return np.zeros_like(is_stale)
    checks.repaired(Check.SILENT_TOPICS, f"{found} Those are left out.")
    return is_stale


def at_command_rate(table: Arrays, name: str, options: LogOptions, notes: Notes) -> Arrays:
    """A row for each command, with the latest value of all else. A table of one rate is returned as it is."""
    per_row = [key for key, header in table.headers.items() if header.shape]
    keys = match_fields(per_row, options.columns)
    states, actions = ([key for key in keys.get(field, []) if _may_be_empty(table, key)] for field in _SIDES)
    if not (states and actions):
        return table
    if all(_filled(head[:_SAMPLE_ROWS]).all() for head in several(table, states + actions, head=True)):
        return table
    count = table.headers[actions[0]].shape[0]
    per_row = [key for key in per_row if table.headers[key].shape[0] == count]
    values = dict(zip(per_row, several(table, per_row), strict=True))
    if not values.keys() >= {*states, *actions}:
        return table
    rows = {key: np.flatnonzero(_filled(values[key])) for key in states + actions}
    if not _has_two_rates([rows[key] for key in states], [rows[key] for key in actions], count):
        return table

    labels = values[keys["episodes"][0]] if "episodes" in keys else np.zeros(count)
    starts = np.maximum.accumulate(np.arange(count) * np.append(False, labels[1:] != labels[:-1]))
    commands = _ticks([rows[key] for key in actions], starts)
    for key in rows:
        if (first := first_value(options.first_values, [key], values[key][0].size)) is not None:
            values[key], blank = values[key].copy(), np.setdiff1d(starts, rows[key])
            values[key][blank] = first.reshape(values[key].shape[1:])
    latest = {key: np.maximum.accumulate(np.where(_filled(one), np.arange(count), -1)) for key, one in values.items()}
    known = np.logical_and.reduce([latest[key] >= starts for key in rows])
    seconds = as_seconds(values[keys["times"][0]], keys["times"][0]) if "times" in keys else None
    _check(name, options, commands, starts, {key: latest[key] for key in rows}, actions, seconds)
    commands = commands[known[commands]]

    kept = {
        key: one[np.where(latest[key] >= starts, latest[key], np.arange(count))[commands]]
        for key, one in values.items()
    }
    for field in keys.keys() & {"rewards", *VERDICTS, *FLAGS} - {"masks"}:
        key = keys[field][0]
        if field == "episode_starts":
            kept[key] = np.diff(np.nancumsum(values[key])[commands], prepend=0) > 0
        elif key in values and values[key].dtype.kind in "fiub":  # What follows a command is its doing.
            totals = np.add.reduceat(np.nan_to_num(values[key].astype(float)) * known, commands)
            kept[key] = totals if field == "rewards" else totals > 0
    for key in keys.get("steps", []):
        kept.pop(key, None)
    options.checks.repaired(
        Check.TWO_RATES,
        f"{name} has states and commands at two rates. Each of its {len(commands):,} commands is read with the latest "
        "state before it.",
    )
    notes.lines = None
    arrays = InMemory(kept)
    arrays.headers |= {key: header for key, header in table.headers.items() if not header.shape}
    return arrays


def _ticks(actions: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """The last row of each command, given the rows that each column fills. Its parts may come in rows of their own."""
    rows, lead = np.unique(np.concatenate(actions)), max(actions, key=len)
    is_followed = (np.diff(rows) < np.median(np.diff(lead)) / 2) & (starts[rows[1:]] == starts[rows[:-1]])
    both_lead = np.isin(rows[:-1], lead) & np.isin(rows[1:], lead)
    return rows[np.append(~is_followed | both_lead, True)]


def _check(
    name: str,
    options: LogOptions,
    commands: np.ndarray,
    starts: np.ndarray,
    latest: dict[str, np.ndarray],
    actions: list[str],
    seconds: np.ndarray | None,
) -> None:
    """`latest` has, for each column, the last row up to each row that it fills."""
    bounds = np.flatnonzero(np.diff(starts[commands], prepend=-1, append=-1))
    for ticks in (commands[first:stop] for first, stop in pairwise(bounds)):
        start = starts[ticks[0]]
        where = f"{name}, from row {start}" if len(bounds) > 2 else name
        lost, key = max((int((rows[ticks] < start).sum()), key) for key, rows in latest.items())
        waited = 0 if seconds is None else seconds[ticks[min(lost, len(ticks) - 1)]] - seconds[ticks[0]]
        check_late(where, key, lost, len(ticks), waited, options.checks, key)
        for key in actions:
            sent = np.unique(latest[key][ticks[lost:]])
            check_silent(where, key, stale(sent, ticks, 0, is_command=True), True, options.checks)


def _may_be_empty(table: Arrays, key: str) -> bool:
    shape, dtype = table.headers[key]
    return dtype.kind == "f" and len(shape) <= 2 and all(shape)


def _filled(values: np.ndarray) -> np.ndarray:
    """[rows], bool"""
    if values.dtype.kind == "f":
        return ~np.isnan(values).reshape(len(values), -1).all(1)
    return np.array([cell is not None and (not isinstance(cell, str) or bool(cell)) for cell in values], bool)


def _has_two_rates(states: list[np.ndarray], actions: list[np.ndarray], count: int) -> bool:
    """Given the rows that each column fills. A sensor that drops out, or an episode's last row, is no second rate."""
    if min(*map(len, states), max(map(len, actions))) <= _PLACES or not min(map(len, actions)):
        return False
    if any(np.diff(rows).max() > LONG_WAIT * np.median(np.diff(rows)) for rows in states):
        return False
    apart = 2 if all(len(rows) == count for rows in states) else 1
    is_sent_on_change = any(len(rows) <= _PLACES and (np.diff(rows) > 1).all() for rows in actions)
    return is_sent_on_change or any(
        len(rows) < (1 - _EMPTY) * count and (np.diff(rows) > apart).sum() >= _PLACES for rows in states + actions
    )
