"""A log's episodes as its owner knows them: what each is called, and which of them are wanted."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

from reform_pl.data.formats.arrays import Fault, Notes
from reform_pl.data.formats.fields import Field
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.utils.errors import UserError, abridged, did_you_mean, setting

_MOST_LISTED = 12


class Key(NamedTuple):
    home: str  # A file, a group or a dataset.
    own: str | None  # Its label or number in there; None if it is all of that.


class Entry(NamedTuple):
    key: Key
    task: str | None  # Its label in the log.
    notes: Notes

    @property
    def task_name(self) -> str | None:
        return self.task and self.notes.tasks.get(self.task, self.task)


class Catalogue:
    """`entries` are numbered as the field `episode` of the sources' steps is. They are worked out only if needed."""

    def __init__(self, sources: Sequence[LogSource], options: LogOptions) -> None:
        self.options, self._logs = options, [source.log for source in sources]
        self._first_rows = [one.steps.only("pieces", "episodes", "tasks").select(one.steps.starts()) for one in sources]

    @cached_property
    def entries(self) -> list[Entry]:
        entries = []
        for opened, firsts in zip(self._logs, self._first_rows, strict=True):
            for piece, group in groupby(range(len(firsts)), firsts.origin):
                rows, home = list(group), opened.home_of(piece)
                for number, row in enumerate(rows):
                    own = str(number) if len(rows) > 1 or len(self._homes) == 1 else None
                    own, task = _label(firsts, "episodes", row) or own, _label(firsts, "tasks", row)
                    entries.append(Entry(Key(home, own), task, opened.notes_on(piece)))
        return entries

    def chosen(self) -> np.ndarray:
        """[entries], bool"""
        options, entries = self.options, self.entries
        kept = np.array([self._is_wanted(entry.key) for entry in entries])
        if options.task is not None:
            kept &= self._among("task", str(options.task), [[entry.task_name, entry.task] for entry in entries])
        if options.mask is not None:
            kept &= self._among("mask", options.mask, [entry.notes.masks for entry in entries])
        if not kept.any():
            raise UserError("No episode is left by data.episode_ids, drop_episodes, task and mask together.")
        return kept

    def refuse(self, faults: Iterable[Fault], otherwise: str = "") -> None:
        """The first that has not been left out, with one remedy for all."""
        if standing := [(fault, keys) for fault in faults if (keys := self._wanted_of(fault))]:
            remedy = self.leaving_out(key for _, keys in standing for key in keys)
            raise UserError("\n".join(filter(None, [str(standing[0][0]), remedy, otherwise])))

    def place(self, steps: Steps, row: int) -> str:
        """As in `episode 2, frame 7`."""
        number = steps["episode"][row]
        is_counted = "steps" in steps and float(steps["steps"][row]).is_integer()
        frame = int(steps["steps"][row]) if is_counted else row - np.searchsorted(steps["episode"], number)
        return f"episode {self._name(self.entries[number].key)}, frame {frame}"

    def keys_at(self, steps: Steps, rows: np.ndarray) -> list[Key]:
        return [self.entries[number].key for number in np.unique(steps["episode"][rows])]

    def leaving_out(self, keys: Iterable[Key]) -> str:
        """A sentence that says how, or none if no episode would be left."""
        unwanted = dict.fromkeys(keys)
        if not unwanted or all(entry.key in unwanted or not self._is_wanted(entry.key) for entry in self.entries):
            return ""
        names = [*_ids(self.options.drop_episodes), *_in_ranges([self._name(key) for key in unwanted])]
        which = "that episode" if len(unwanted) == 1 else f"the {len(unwanted)} such episodes"
        return f"To go on without {which}: {setting('data.drop_episodes', names)}"

    def short(self, home: str) -> str:
        """What tells it from the other homes."""
        return self._homes.get(home) or home

    def _among(self, option: str, wanted: str, of_each: Sequence[Sequence[str | None]]) -> np.ndarray:
        found = np.array([wanted in names for names in of_each])
        if not found.any():
            known = list(
                dict.fromkeys(name for names in of_each for name in names[: 1 if option == "task" else None] if name)
            )
            has = f"It has: {abridged(known, _MOST_LISTED)}.{did_you_mean(wanted, known)}" if known else "It has none."
            raise UserError(f"The log has no {option} {wanted!r}. {has}")
        return found

    def _is_wanted(self, key: Key) -> bool:
        if self.options.episode_ids is not None and key not in self._asked_for:
            return False
        return key not in self._dropped

    def _wanted_of(self, fault: Fault) -> list[Key]:
        return list(filter(self._is_wanted, self._keys_of(fault)))

    def _keys_of(self, fault: Fault) -> list[Key]:
        if fault.episodes is not None:
            return [Key(fault.home, own) for own in fault.episodes]
        return [entry.key for entry in self.entries if entry.key.home == fault.home] or [Key(fault.home, None)]

    @cached_property
    def _asked_for(self) -> set[Key]:
        return {key for one in _ids(self.options.episode_ids) for key in self._find(one, "episode_ids")}

    @cached_property
    def _dropped(self) -> set[Key]:
        return {key for one in _ids(self.options.drop_episodes) for key in self._find(one, "drop_episodes")}

    def _find(self, name: str, option: str) -> set[Key]:
        if (keys := self._named.get(name)) and len(keys) > 1:
            choices = abridged([self._name(key) for key in keys], _MOST_LISTED)
            raise UserError(f"data.{option} has {name}, and several episodes are called that. Say which: {choices}.")
        if keys := keys or [key for key in self._names if f"{self._homes[key.home]}/".startswith(f"{name}/")]:
            return set(keys)
        if span := re.fullmatch(r"(.*/)?(\d+)-(\d+)", name):
            numbered = (re.fullmatch(rf"{re.escape(span[1] or '')}(\d+)", one) for one in self._named)
            if within := [one[0] for one in numbered if one and int(span[2]) <= int(one[1]) <= int(span[3])]:
                return {key for one in within for key in self._find(one, option)}
        known = abridged(_in_ranges([self._name(key) for key in self._names]), _MOST_LISTED)
        raise UserError(f"data.{option} has {name}, which is no episode of this log. They are: {known}.")

    def _name(self, key: Key) -> str:
        return next((name for name in self._names[key] if len(self._named[name]) == 1), self._names[key][-1])

    @cached_property
    def _names(self) -> dict[Key, list[str]]:
        """What each episode may be called, the plainest first. Those that could not be read are among them."""
        faults = [fault for opened in self._logs for fault in opened.faults]
        keys = dict.fromkeys([*(entry.key for entry in self.entries), *(k for f in faults for k in self._keys_of(f))])
        owns = [key.own for key in keys if key.own is not None]
        are_labelled = bool(owns) and len(set(owns)) == len(owns)
        sizes: dict[str, int] = defaultdict(int)
        for key in keys:
            sizes[key.home] += 1
        names = {}
        for key in keys:
            home = self._homes[key.home]
            # episode_0007.hdf5 is episode 7.
            digits = (
                re.findall(r"\d+", re.sub(r"\.\w+$", "", home)) if sizes[key.home] == 1 and not are_labelled else []
            )
            full = "/".join(filter(None, [home, key.own])) or self.short(key.home)
            names[key] = list(
                dict.fromkeys(
                    [*(str(int(one)) for one in digits[-1:]), *([] if digits else filter(None, [key.own])), full]
                )
            )
        return names

    @cached_property
    def _named(self) -> dict[str, list[Key]]:
        named = defaultdict(list)
        for key, names in self._names.items():
            for name in names:
                named[name].append(key)
        return dict(named)

    @cached_property
    def _homes(self) -> dict[str, str]:
        """Each one's path, without the start and the end that all share."""
        homes = [opened.home_of(piece) for opened in self._logs for piece in opened.pieces]
        homes += [fault.home for opened in self._logs for fault in opened.faults]
        parts = {home: re.split(r"[/\\]|, ", home) for home in homes}
        start = len(commonprefix(list(parts.values())))  # noqa: RUF071 (of lists, not of strings)
        end = len(commonprefix([one[start:][::-1] for one in parts.values()]))  # noqa: RUF071
        return {home: "/".join(one[start : len(one) - end]) for home, one in parts.items()}


def _label(steps: Steps, name: Field, row: int) -> str | None:
    value: Any = steps[name][row] if name in steps else None
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else None if value is None else str(value)


def _ids(given: Any) -> list[str]:
    return [] if given is None else [str(one) for one in ([given] if np.ndim(given) == 0 else given)]


def _in_ranges(names: list[str]) -> list[str]:
    """1, 2, 3, 7 -> 1-3, 7"""
    is_number = {name: name.isdecimal() and name == str(int(name)) for name in names}
    numbers, found = sorted(int(name) for name in is_number if is_number[name]), []
    for _, group in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in group]
        found += run if len(run) < 3 else [f"{run[0]}-{run[-1]}"]
    return found + [name for name in is_number if not is_number[name]]
