"""The rate of a log's rows, and tables whose states and commands each have their own."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from reform_pl.formats.arrays import Arrays, InMemory, Notes, blocks
from reform_pl.formats.fields import FLAGS, Columns, match_fields, simplified

log = logging.getLogger(__name__)

_SIDES, _SAMPLE_ROWS = ("observations", "actions"), 1000
# A slower column is empty in this share of the rows, and in so many places. It never waits far longer than is usual.
_EMPTY, _PLACES, _LONGEST_WAIT = 0.4, 4, 10


def rate_of(sample: Mapping[str, Any]) -> float | None:
    """Rows a second, if the first values of some column look like a clock in seconds."""
    for key in filter(is_clock, sample):
        with suppress(ValueError):
            steps = np.diff([float(str(cell).replace(",", ".")) for cell in np.ravel(sample[key])[1:_SAMPLE_ROWS]])
            if len(steps := steps[(steps > 0) & (steps < 1)]) > _PLACES:
                return float(1 / np.mean(steps[steps <= _LONGEST_WAIT * np.quantile(steps, 0.75)]))
    return None


def is_clock(key: str) -> bool:
    return bool(re.fullmatch(r"t|(time|time_?stamps?|stamp)(_\(?s(ec)?\)?)?", simplified(key)))


def at_command_rate(table: Arrays, name: str, columns: Columns | None, notes: Notes) -> Arrays:
    """A row for each command, with the latest value of all else. A table of one rate is returned as it is."""
    keys = match_fields([key for key, header in table.headers.items() if header.shape], columns)
    states, actions = ([key for key in keys.get(field, []) if _may_be_empty(table, key)] for field in _SIDES)
    if not (states and actions) or all(
        _filled(next(blocks(table, key))[:_SAMPLE_ROWS]).all() for key in states + actions
    ):
        return table
    values = {key: table[key] for key, header in table.headers.items() if header.shape}
    rows = {key: np.flatnonzero(_filled(values[key])) for key in states + actions}
    count = len(values[actions[0]])
    if not _has_two_rates([rows[key] for key in states], [rows[key] for key in actions], count):
        return table

    labels = values[keys["episodes"][0]] if "episodes" in keys else np.zeros(count)
    starts = np.maximum.accumulate(np.arange(count) * np.append(False, labels[1:] != labels[:-1]))
    latest = {key: np.maximum.accumulate(np.where(_filled(one), np.arange(count), -1)) for key, one in values.items()}
    known = np.logical_and.reduce([latest[key] >= starts for key in rows])
    commands = np.intersect1d(np.concatenate([rows[key] for key in actions]), np.flatnonzero(known))
    kept = {
        key: one[np.where(latest[key] >= starts, latest[key], np.arange(count))[commands]]
        for key, one in values.items()
    }
    for field in keys.keys() & {"rewards", "success", *FLAGS} - {"masks"}:
        (key,) = keys[field]
        if field == "episode_starts":
            kept[key] = np.diff(np.nancumsum(values[key])[commands], prepend=0) > 0
        else:  # What happens until the next command is this one's doing.
            totals = np.add.reduceat(np.nan_to_num(values[key].astype(float)) * known, commands)
            kept[key] = totals if field == "rewards" else totals > 0
    for key in keys.get("steps", []):
        del kept[key]
    log.warning(
        "%s has states and commands at two rates. Each of its %s commands is read with the latest state before it.",
        *(name, f"{len(commands):,}"),
    )
    notes.rate, notes.lines = notes.rate and notes.rate * len(commands) / count, None
    arrays = InMemory(kept)
    arrays.headers |= {key: header for key, header in table.headers.items() if not header.shape}
    return arrays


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
    if min(map(len, states + actions)) <= _PLACES:
        return False
    if any(np.diff(rows).max() > _LONGEST_WAIT * np.median(np.diff(rows)) for rows in states):
        return False
    apart = 2 if all(len(rows) == count for rows in states) else 1
    return any(
        len(rows) < (1 - _EMPTY) * count and (np.diff(rows) > apart).sum() >= _PLACES for rows in states + actions
    )
