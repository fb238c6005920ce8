"""From a log's pieces to one checked array for each field, with a row for each step."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple, Self

import numpy as np

from reform_pl.data.array_checks import as_finite_floats, as_flags, as_observations, require_equal_lengths
from reform_pl.data.cameras import channels_last
from reform_pl.data.formats.arrays import Arrays, Fault, InMemory, Log, several
from reform_pl.data.formats.clocks import as_seconds
from reform_pl.data.formats.fields import FLAGS, LABELS, VECTORS, VERDICTS, Field, named_by_user, simplified
from reform_pl.data.log_checks import Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.aligning import order_like
from reform_pl.data.logs.columns import find_time_axis, refuse_if_flattened, require_clear_columns
from reform_pl.data.logs.flaws import Flaws
from reform_pl.data.logs.locating import Located, is_camera, locate_fields, require_same_fields
from reform_pl.data.logs.verdicts import as_verdicts
from reform_pl.data.transitions import row_numbers
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header, require_memory

Fields = dict[str, np.ndarray]


class Series(NamedTuple):
    """A field's vectors, in the rows that have one and are not left out."""

    values: np.ndarray  # [count, n]
    rows: np.ndarray  # [count]
    stretch: np.ndarray  # [count]: equal in rows that follow one another without a break.


@dataclass(frozen=True)
class Steps:
    """Beside a log's own fields, `fields` has some of ours.

    `pieces` numbers the file, group or strand of each row, and `rows` is its place in its file or group, as `frames` is
    its frame's. `acted` is False in a row that only gives an episode's final observation. `followed` is False where a
    row's next observation was left blank. `flawed` rows have NaN for a bad number, or False for a bad flag.
    `left_out` rows are to make no transition. `in_episodes` adds more.
    """

    fields: Fields
    pieces_are_episodes: bool
    origins: list[str]  # The file or group of each of `pieces`.
    flaws: dict[str, Flaws]  # Of each of those.

    def __contains__(self, name: Field) -> bool:
        return name in self.fields

    def __getitem__(self, name: Field) -> np.ndarray:
        return self.fields[name]

    def __len__(self) -> int:
        return len(self["pieces"])

    def flag(self, *names: Field) -> np.ndarray:
        """[rows]: whether any of these is set. One that the log lacks is not."""
        return np.logical_or.reduce([np.zeros(len(self), bool), *(self[name] for name in names if name in self)])

    def select(self, rows: np.ndarray) -> Self:
        return replace(self, fields={name: values[rows] for name, values in self.fields.items()})

    def leaving_out(self, rows: np.ndarray) -> Self:
        """`rows` [rows], bool, stay until the transitions are made, so that episodes keep their ends."""
        if not rows.any():
            return self
        marked = {"left_out": self.flag("left_out") | rows, "gaps": self["gaps"] | rows | np.roll(rows, -1)}
        return replace(self, fields=self.fields | marked)

    def given(self, field: Field) -> np.ndarray:
        """[rows]: those that have a vector of this field, and are not left out."""
        has = True if field == "observations" else self["acted"] & (self["followed"] | (field == "actions"))
        return ~self.flag("left_out") & has

    def series(self, field: Field) -> Series:
        breaks, given = self["ends"] | self["gaps"], self.given(field)
        stretch = np.cumsum(np.roll(breaks, 1) | ~given, dtype=np.int32)
        if given.all():
            return Series(self[field], row_numbers(len(self)), stretch)
        return Series(self[field][given], np.flatnonzero(given), stretch[given])

    def only(self, *names: str) -> Self:
        return replace(self, fields={name: self.fields[name] for name in names if name in self.fields})

    def starts(self, label: Field = "episode") -> np.ndarray:
        """The rows at which a field changes, and the first."""
        return np.flatnonzero(np.append(True, self[label][1:] != self[label][:-1]))

    def origin(self, row: int) -> str:
        return self.origins[self["pieces"][row]]

    def by_origin(self) -> Iterator[tuple[str, slice]]:
        firsts = [next(rows) for _, rows in groupby(self.starts("pieces").tolist(), self.origin)]
        return ((self.origin(start), slice(start, stop)) for start, stop in pairwise([*firsts, len(self)]))


@dataclass(frozen=True)
class LogSource:
    """One of the logs that the user has named."""

    log: Log
    leader: str  # The piece that `located` was found in.
    located: Located
    steps: Steps

    @property
    def headers(self) -> dict[str, Header]:
        return self.log.pieces[self.leader].headers

    @property
    def name(self) -> str:
        return self.leader if len(self.log.pieces) == 1 else f"{self.leader} and the rest"

    def has_vectors(self, field: Field) -> bool:
        """Not images, nor the stand-in for the state of a log that has cameras alone."""
        return field in self.steps and bool(self.located.naming[field.removeprefix("next_")])


def gather_steps(log: Log, options: LogOptions, like: LogSource | None = None) -> LogSource:
    """With its vectors in the order of those of `like`. A piece that cannot be read is added to the log's faults."""
    leader = min(log.pieces, key=lambda name: len(log.notes_on(name).unusable))
    if log.columns:  # What the user has named may be meant for another of the logs.
        present = set(map(simplified, log.pieces[leader].headers))
        asked = {k: v for k, v in named_by_user(options.columns).items() if present.issuperset(map(simplified, v))}
        options = replace(options, columns=log.columns | asked)
    located = locate_fields(log, leader, options)
    require_clear_columns(log, leader, located, options)
    width = sum(map(len, located.naming["actions"].values()))
    ceilings.require_at_most(ceilings.ACTION_ENTRIES, width, "numbers in an action", leader)
    if like and set(located.cameras) != set(like.located.cameras):
        both = f"{like.leader} has {like.located.cameras}, and {leader} has {located.cameras}"
        raise UserError(f"These logs do not go together: of cameras, {both}. Choose with data.cameras.")
    used = [key for parts in located.keys.values() for key in parts]
    on_disk = [piece for piece in log.pieces.values() if not isinstance(piece, InMemory)]
    headers = [piece.headers[key] for piece in on_disk for key in used if key in piece.headers]
    require_memory(headers, leader, copies=len(log.pieces) > 1 or len(used) > len(located.keys))

    parts: list[Fields] = []
    steps = Steps({}, log.pieces_are_episodes, [], {})
    model, wanted = (like.leader, like.located.naming) if like else (leader, located.naming)
    for name, piece in log.pieces.items():
        try:
            own = require_same_fields(log, name, located, leader, options)
            if not all(piece.headers[key].shape[0] for key in own.keys["actions"]):
                continue
            steps.flaws[name] = Flaws(name, own, log.notes_on(name))
            part = _read_piece(piece, own, options, steps.flaws[name]) | log.notes_on(name).rows
        except UserError as error:
            log.faults.append(Fault(error if len(log.pieces) == 1 or name in str(error) else f"{name}: {error}", name))
            continue
        for field in part.keys() & set(VECTORS):
            side = field.removeprefix("next_")
            if order := order_like(own.naming[side], wanted[side], side, (name, model), options.checks):
                part[field] = part[field].take(order, axis=1)
        strands = part["pieces"][-1] + 1
        part["pieces"] += len(steps.origins)
        steps.origins.extend([name] * strands)
        parts.append(part)
    if not parts:
        raise log.faults[-1] if log.faults else UserError(f"{leader} is empty: it has the right fields, but no rows.")
    _require_same_shapes(parts, leader, like)
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    steps.fields.update({name: _concatenated([part.pop(name) for part in parts]) for name in shared})
    return LogSource(log, leader, replace(located, naming=wanted), steps)


def _require_same_shapes(parts: list[Fields], leader: str, like: LogSource | None) -> None:
    for name in VECTORS:
        shapes = sorted({part[name].shape[1:] for part in parts if name in part})
        if len(shapes) > 1:
            raise UserError(f"The {name} differ in shape from one file or episode to another: {shapes}.")
        theirs = like.steps[name].shape[1:] if like and name in like.steps else None
        if like and theirs and shapes and len(theirs) == 1 and theirs != shapes[0]:  # Images may yet be resized.
            both = f"{list(theirs)} in {like.leader}, and {list(shapes[0])} in {leader}"
            raise UserError(f"These logs do not go together: the {name} have shape {both}.")


def _concatenated(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _read_piece(piece: Arrays, located: Located, options: LogOptions, flaws: Flaws) -> Fields:
    axes, time_axis = located.leading_axes, options.time_axis
    fields = {name: _read_field(piece, name, keys, axes, options.checks) for name, keys in located.keys.items() if keys}
    for name in fields.keys() & {*VECTORS, "rewards"} if options.error_codes else ():
        if (values := fields[name]).dtype.kind in "fiu" and values.ndim <= axes + 1:
            is_code = np.isin(values.astype(np.float32), np.array(options.error_codes, np.float32))
            fields[name] = np.where(is_code, np.nan, values)
    if "times" in fields and (seconds := as_seconds(fields.pop("times"), located.keys["times"][0])) is not None:
        fields["times"] = seconds
    for name in fields.keys() & set(VERDICTS):
        fields[name] = as_verdicts(located.keys[name][0], fields[name])
    if located.cameras:
        leading = piece.headers[located.cameras[0]].shape[:axes]
        fields["frames"] = np.arange(math.prod(leading)).reshape(leading)
        fields.setdefault("observations", np.ones((*leading, 1), np.float32))  # A stand-in where there is no state.
    if axes == 1:
        _mark_ends_given_as_numbers(fields)
        fields = {name: values[None] for name, values in fields.items()}
    elif (find_time_axis(fields) if time_axis is None else time_axis) == 0:
        fields = {name: values.swapaxes(0, 1) for name, values in fields.items()}

    # From here on, each array is [strands, steps, ...].
    strands, length = fields["actions"].shape[:2]
    longer = fields["observations"].shape[1] == length + 1
    if longer and "next_observations" in fields:
        raise UserError("There is one more observation than actions, and next observations too. Keep one of the two.")
    observed = ("observations", "frames")
    require_equal_lengths(
        {
            (located.keys.get(name) or located.cameras)[0]: len(values)
            * (values.shape[1] - (longer and name in observed))
            for name, values in fields.items()
        }
    )
    fields["pieces"] = np.repeat(np.arange(strands, dtype=np.int32)[:, None], length, axis=1)
    fields["acted"] = np.ones((strands, length), bool)
    if longer:
        fields |= {name: _one_more(name, values) for name, values in fields.items() if name not in observed}
    fields = {name: values.reshape(-1, *values.shape[2:]) for name, values in fields.items()}
    return _checked(fields, located.keys, flaws)


def _read_field(piece: Arrays, name: str, keys: list[str], axes: int, checks: Checks) -> np.ndarray:
    """After the leading axes, observations and actions have a vector or an image, and the rest have nothing."""
    parts = several(piece, keys)
    if name not in VECTORS:
        if parts[0].ndim < axes or any(side != 1 for side in parts[0].shape[axes:]):
            raise UserError(f"{name} must hold one value for each row, but its shape is {parts[0].shape}.")
        return parts[0].reshape(parts[0].shape[:axes])
    if name != "next_observations":
        for key, part in zip(keys, parts, strict=True):
            refuse_if_flattened(key, part, checks)
    if len(parts) == 1 and parts[0].ndim > axes:
        return _channels_last(parts[0], axes) if is_camera(piece.headers[keys[0]], axes) else parts[0]
    require_equal_lengths({key: len(part) for key, part in zip(keys, parts, strict=True)})
    if text := [key for key, part in zip(keys, parts, strict=True) if part.dtype.kind not in "fiub"]:
        raise UserError(f"{text[0]} must hold numbers, the same amount in each row, to be part of the {name}.")
    vectors = [part.reshape(*part.shape[:axes], -1) for part in parts]
    with np.errstate(over="ignore"):
        return np.concatenate(vectors, axis=-1, dtype=np.float32)


def _channels_last(images: np.ndarray, axes: int) -> np.ndarray:
    if images.dtype != np.uint8:
        return images
    if images.ndim == axes + 2:
        return images[..., None]
    turned = images.ndim == axes + 3 and images.shape[axes:] != channels_last(images.shape[axes:])
    return np.moveaxis(images, axes, -1) if turned else images


def _mark_ends_given_as_numbers(fields: Fields) -> None:
    """Episodes' lengths, or the row after each one's last, become a flag."""
    rows, ends = len(fields["actions"]), fields.get("episode_ends")
    if "episode_lengths" in fields:
        lengths = fields.pop("episode_lengths")
        ends = np.cumsum(lengths) if ends is None and lengths.dtype.kind in "fiu" and lengths.sum() == rows else ends
    if ends is None or ends.dtype.kind not in "fiu" or (len(ends) == rows and ends.max() <= 1):
        return
    if not len(ends) or ends[-1] != rows or (np.diff(ends, prepend=0) < 0).any():
        raise UserError(f"The episodes' ends must rise to the number of rows, {rows:,}, but the last is {ends[-1:]}.")
    fields["episode_ends"] = np.isin(np.arange(1, rows + 1), ends)


def _one_more(name: str, values: np.ndarray) -> np.ndarray:
    """The entries of a row that has only an observation."""
    last = values[:, -1:]
    if name == "times":
        last = np.full_like(last, np.nan)
    elif name == "steps":
        last = 2 * last - values[:, -2:-1] if values.shape[1] > 1 else last + 1
    elif name not in (*LABELS, "pieces", "masks"):
        last = np.zeros_like(last)
    return np.concatenate([values, last], axis=1)


def _checked(fields: Fields, keys: Mapping[str, list[str]], flaws: Flaws) -> Fields:
    fields.pop("episode_lengths", None)
    acted = fields["acted"] = fields["acted"] & ~_blank(fields["actions"])
    fields["followed"] = ~_blank(fields["next_observations"]) if "next_observations" in fields else np.ones_like(acted)
    for name in filter(fields.__contains__, (*VECTORS, "rewards", *FLAGS)):
        values, given = fields[name], fields["followed"] if name == "next_observations" else acted
        if name == "rewards":
            fields["unrewarded"] = np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
        if name != "observations" and values.dtype.kind == "f" and not given.all():
            values = np.where(given.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan_to_num(values))
        check = as_observations if "observations" in name else as_flags if name in FLAGS else None
        fields[name] = flaws.checked(name, values, check or as_finite_floats)
    fields["flawed"], fields["rows"] = flaws.mask(len(acted)), row_numbers(len(acted))
    if fields["actions"].ndim != 2:
        raise UserError(f"actions must be [rows, action_dim], but their shape is {fields['actions'].shape}.")
    for name in fields.keys() & {"episodes", "envs", "steps"}:
        if fields[name].dtype.kind == "f":
            as_finite_floats(name, fields[name])
        elif name == "steps" and fields[name].dtype.kind not in "iub":
            fields[name] = np.unique(fields[name].astype(str), return_inverse=True)[1]
    if [simplified(key) for key in keys.get("episode_ends", [])] == ["is_last"]:
        # RLDS closes an episode with a row for its final observation, and fills the rest of that row with zeros.
        acted &= ~fields["episode_ends"] | fields["actions"].any(1) | (fields.get("rewards", 0) != 0)
    return fields


def _blank(vectors: np.ndarray) -> np.ndarray:
    """[rows]: whether all of a row is NaN."""
    blank = np.zeros(len(vectors), bool)
    if vectors.dtype.kind == "f" and vectors.ndim == 2 and vectors.shape[1]:
        suspects = np.flatnonzero(np.isnan(vectors[:, 0]))
        blank[suspects] = np.isnan(vectors[suspects]).all(1)
    return blank
