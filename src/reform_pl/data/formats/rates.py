"""Tables whose states and commands each have a rate of their own."""

from itertools import pairwise

import numpy as np

from reform_pl.data.formats.arrays import Arrays, InMemory, Notes, several
from reform_pl.data.formats.asked import Asked
from reform_pl.data.formats.clocks import as_seconds
from reform_pl.data.formats.fields import FLAGS, VERDICTS, match_fields
from reform_pl.data.formats.pairing import check_late, check_silent, first_value, stale
from reform_pl.data.log_checks import Check

_SIDES, _SAMPLE_ROWS = ("observations", "actions"), 1000
# A slower column is empty in this share of the rows, and in so many places. It never waits far longer than is usual.
_EMPTY, _PLACES, _LONGEST_WAIT = 0.4, 4, 10


def at_command_rate(table: Arrays, name: str, asked: Asked, notes: Notes) -> Arrays:
    """A row for each command, with the latest value of all else. A table of one rate is returned as it is."""
    per_row = [key for key, header in table.headers.items() if header.shape]
    keys = match_fields(per_row, asked.columns)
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
        if (first := first_value(asked.first_values, [key], values[key][0].size)) is not None:
            values[key], blank = values[key].copy(), np.setdiff1d(starts, rows[key])
            values[key][blank] = first.reshape(values[key].shape[1:])
    latest = {key: np.maximum.accumulate(np.where(_filled(one), np.arange(count), -1)) for key, one in values.items()}
    known = np.logical_and.reduce([latest[key] >= starts for key in rows])
    seconds = as_seconds(values[keys["times"][0]], keys["times"][0]) if "times" in keys else None
    _check(name, asked, commands, starts, {key: latest[key] for key in rows}, actions, seconds)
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
    asked.checks.repaired(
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
    asked: Asked,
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
        check_late(where, key, lost, len(ticks), waited, asked.checks, key)
        for key in actions:
            sent = np.unique(latest[key][ticks[lost:]])
            check_silent(where, key, stale(sent, ticks, 0, is_command=True), True, asked.checks)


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
    if any(np.diff(rows).max() > _LONGEST_WAIT * np.median(np.diff(rows)) for rows in states):
        return False
    apart = 2 if all(len(rows) == count for rows in states) else 1
    is_sent_on_change = any(len(rows) <= _PLACES and (np.diff(rows) > 1).all() for rows in actions)
    return is_sent_on_change or any(
        len(rows) < (1 - _EMPTY) * count and (np.diff(rows) > apart).sum() >= _PLACES for rows in states + actions
    )
