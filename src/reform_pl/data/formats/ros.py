"""ROS 1 bags, and ROS 2's in SQLite or MCAP. A bag is an episode, and a row is a command with the latest state."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reform_pl.data.formats.arrays import UNREAD, Frames, InMemory, Log, Notes
from reform_pl.data.formats.fields import named_by_user
from reform_pl.data.formats.pairing import check_late, check_silent, first_value, stale
from reform_pl.data.formats.ros_bag import IMAGE_TYPES, Bag, image_in, joint_field, numbers_in, seconds_ahead
from reform_pl.data.log_checks import MOST_LEFT_OUT, Check
from reform_pl.data.log_options import LogOptions
from reform_pl.utils.errors import UserError, abridged

_STALE_SECONDS = 0.5
# A trajectory's first point is a command for now if it is within this many seconds, or periods, of its message.
_NEAR_SECONDS, _NEAR_PERIODS = 0.5, 5


class _Series(NamedTuple):
    """One entry of a column. An arm and its gripper may each publish their own joints on one topic."""

    column: str
    entry: str
    times: np.ndarray  # [messages], in seconds from the bag's start
    values: np.ndarray  # [messages]. For a camera they are the messages' numbers.


def read_bag(paths: list[Path], options: LogOptions) -> Log:
    """`paths` are one recording. Times are those at which messages were recorded: commands seldom carry their own."""
    given, bag = named_by_user(options.columns), Bag(paths, options.message_types or ())
    if others := given.keys() - {"observations", "actions"}:
        raise UserError(f"A bag gives observations and actions, and no {min(others)}. For rewards, use data.reward.")
    if len(given) < 2:
        raise UserError(bag.ask_for_topics())
    columns = list(dict.fromkeys([*given["actions"], *given["observations"], *(options.cameras or ())]))
    cameras = [column for column in columns if bag.type_of(column) in IMAGE_TYPES]
    by_column = {column: _series(bag, column, options) for column in columns}
    ticks, period = _ticks([one.times for column in given["actions"] for one in by_column[column]])

    series, rows = [], []
    for column, entries in by_column.items():
        for one in entries if column in cameras else _from_the_start(entries, options):
            series.append(one)
            if column in given["actions"] and np.array_equal(one.times, ticks):  # Even where two share a time.
                rows.append(np.arange(len(ticks)))
            else:  # The parts of one command are not sent at quite the same time.
                rows.append(np.searchsorted(one.times, ticks + (column in given["actions"]) * period / 2, "right") - 1)

    def label(one: _Series) -> str:
        is_apart = any(not np.array_equal(other.times, one.times) for other in by_column[one.column])
        return f"{one.entry} on {one.column}" if is_apart else one.column

    lost, last = max(((int((row < 0).sum()), place) for place, row in enumerate(rows)), key=lambda pair: pair[0])
    late, waited = series[last], ticks[min(lost, len(ticks) - 1)] - ticks[0]
    key = None if late.column in cameras else late.column if label(late) == late.column else late.entry
    check_late(bag.name, label(late), lost, len(ticks), waited, options.checks, key)
    ticks, left_out, reported = ticks[lost:], np.zeros(len(ticks) - lost, bool), set()
    for one in series:
        is_command = one.column in given["actions"]
        is_stale = stale(one.times[np.isfinite(one.times)], ticks, _STALE_SECONDS, is_command)
        if is_stale.any() and (found := (one.column, is_stale.tobytes())) not in reported:
            reported.add(found)
            left_out |= check_silent(bag.name, label(one), is_stale, is_command, options.checks)

    values = defaultdict(list)
    for one, row in zip(series, rows, strict=True):
        values[one.column].append(one.values[row[lost:]])
    piece = _Rows(bag, {key: one[0] if key in cameras else np.column_stack(one) for key, one in values.items()})
    names = {key: ["" if one.entry.startswith("[") else one.entry for one in by_column[key]] for key in columns}
    notes = Notes(entries=names, rate=1 / period if period else None, rows={"times": ticks, "left_out": left_out})
    return Log("a ROS bag", {bag.name: piece}, pieces_are_episodes=True, notes={bag.name: notes})


def _ticks(commands: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The times of the busiest publisher's commands, and of those that others send while it is silent; its period."""
    ticks = max(commands, key=lambda times: (len(times), -times[0]))
    period = float(np.median(np.diff(ticks))) if len(ticks) > 1 else 0.0
    for times in commands:
        sides = ticks[(np.searchsorted(ticks, times) - [[1], [0]]).clip(0, len(ticks) - 1)]
        ticks = np.sort(np.append(ticks, times[abs(sides - times).min(0) > 0.75 * period]))
    return ticks, period


def _from_the_start(entries: list[_Series], options: LogOptions) -> Iterator[_Series]:
    """With the first values that the user has given for their column, or for an entry."""
    whole = first_value(options.first_values, [entries[0].column], len(entries))
    for place, one in enumerate(entries):
        first = first_value(options.first_values, [one.entry], 1) if whole is None else whole[place]
        if first is None:
            yield one
        else:
            yield one._replace(times=np.append(-np.inf, one.times), values=np.append(first, one.values))


def _series(bag: Bag, column: str, options: LogOptions) -> list[_Series]:
    topic, field = bag.split(column)
    times = np.array([time for time, _ in bag.messages(topic, wanted=())])
    if bag.type_of(column) in IMAGE_TYPES:
        return [_Series(column, "", times, np.arange(len(times)))]
    # A trajectory is followed until the next takes its place.
    ahead = float(np.median(np.diff(times))) if len(times) > 1 and Check.TRAJECTORIES in options.checks else np.inf
    found: dict[str, list[tuple[float, float, str]]] = defaultdict(list)
    firsts, is_cut = [], False
    for time, message in bag.messages(topic):
        try:
            numbers = numbers_in(message, field, ahead)
        except UserError as error:
            raise UserError(f"{bag.name}, {topic}: {error}") from None
        kind = "" if field else joint_field(message)
        for name, value in numbers.items():
            found[name].append((time, value, kind))
        if points := seconds_ahead(message):
            firsts.append(points[0])
            is_cut |= len(points) > 1 and points[-1] > ahead
    if not found:
        raise UserError(f"{bag.name}: {column} holds no numbers.")
    if firsts and (first := np.median(firsts)) > max(_NEAR_SECONDS, _NEAR_PERIODS * ahead):
        cause = f"{bag.name}: {topic} is sent every {ahead:.2g} s, but its first point is {first:.2g} s away"
        raise options.checks.refusal(Check.TRAJECTORIES, f"{cause}, so it is not where the joints are to be next.")
    if is_cut:
        cause = f"{bag.name}: each trajectory on {topic} is read at {ahead:.2g} s, when the next one comes."
        options.checks.repaired(Check.TRAJECTORIES, cause)
    series = []
    for name, messages in _of_one_kind(found, f"{bag.name}: {topic}", topic, options).items():
        series.append(_Series(column, name, *(np.array([one[part] for one in messages], float) for part in (0, 1))))
    return series


def _of_one_kind(
    found: dict[str, list[tuple[float, float, str]]], where: str, topic: str, options: LogOptions
) -> dict[str, list[tuple[float, float, str]]]:
    """Each joint's (time, value, field) from the field that it mostly has: a velocity of 0 is no position."""
    kinds = {name: Counter(kind for *_, kind in messages).most_common() for name, messages in found.items()}
    if Check.JOINT_FIELDS not in options.checks or not (mixed := [name for name in found if len(kinds[name]) > 1]):
        return found
    ((usual, count), (other, _), *_), total = kinds[mixed[0]], len(found[mixed[0]])
    cause = (
        f"{where} gives the {usual} of {abridged(mixed)}, but in {total - count:,} of {total:,} messages the {other}."
    )
    if total - count > max(2, MOST_LEFT_OUT * total):
        raise options.checks.refusal(Check.JOINT_FIELDS, cause, f"Name the one to use in data.columns: {topic}.{usual}")
    options.checks.repaired(Check.JOINT_FIELDS, f"{cause} Those are left out.")
    return {name: [one for one in messages if one[2] == kinds[name][0][0]] for name, messages in found.items()}


class _Rows:
    """Each column's values at the commands. A camera's are the numbers of its messages, decoded when asked for."""

    def __init__(self, bag: Bag, columns: dict[str, np.ndarray]) -> None:
        self._bag, self._columns = bag, InMemory(columns)
        used = {bag.split(column)[0] for column in columns}
        self.headers = self._columns.headers | {topic: UNREAD for topic in bag.topics if topic not in used}
        for column, values in columns.items():
            if values.ndim == 1:
                try:
                    image = next(self.frames(column, np.arange(1)))
                except UserError as error:
                    raise UserError(f"{bag.name}, {column}: {error}") from None
                self.headers[column] = Frames((len(values), *image.shape), image.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        return self._columns[key]

    def frames(self, camera: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Of the rising `rows`."""
        repeats = np.bincount(self._columns[camera][rows])
        messages = self._bag.messages(self._bag.split(camera)[0], set(np.flatnonzero(repeats).tolist()))
        for count, (_, message) in zip(repeats, messages, strict=False):
            yield from [image_in(message)] * count if count else ()
