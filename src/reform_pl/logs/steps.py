"""From a log's pieces to one checked array for each field, with a row for each step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reform_pl.data.cameras import channels_last
from reform_pl.data.checks import as_finite_floats, as_flags, as_observations, require_equal_lengths
from reform_pl.errors import UserError
from reform_pl.formats.arrays import Arrays, InMemory, Log
from reform_pl.formats.fields import FLAGS, LABELS, VECTORS, Columns, simplified
from reform_pl.logs.doubts import warn_if_flattened
from reform_pl.logs.locating import Located, is_camera, locate_fields
from reform_pl.logs.time_axis import find_time_axis
from reform_pl.support.memory import require_memory

Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class Steps:
    """Beside a log's own fields, `fields` has some of ours.

    `pieces` numbers the file, group or strand of each row. `acted` is False in a row that only gives an episode's final
    observation. `followed` is False where a row's next observation was left blank. With cameras, `frames` numbers
    the row's frame.
    """

    fields: Fields
    pieces_are_episodes: bool

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __getitem__(self, name: str) -> np.ndarray:
        return self.fields[name]

    def __len__(self) -> int:
        return len(self["actions"])

    def flag(self, *names: str) -> np.ndarray:
        """[rows]: whether any of these is set. One that the log lacks is not."""
        return np.logical_or.reduce([np.zeros(len(self), bool), *(self[name] for name in names if name in self)])

    def select(self, rows: np.ndarray) -> Self:
        return replace(self, fields={name: values[rows] for name, values in self.fields.items()})


def gather_steps(
    source: Log,
    columns: Columns | None,
    *,
    time_axis: int | None = None,
    with_success: bool = False,
    cameras: Sequence[str] | None = None,
) -> tuple[Steps, Located]:
    (first_name, first), *_ = pieces = list(source.pieces.items())
    located = locate_fields(first.headers, columns, first_name, cameras)
    for name, piece in pieces:
        if piece.headers.keys() != first.headers.keys():
            _require_same_fields(locate_fields(piece.headers, columns, name, cameras), name, located, first_name)
    if not with_success:
        located.keys.pop("success", None)
    if not located.keys["observations"]:  # Cameras alone, whose next frames are those of the next rows.
        located.keys.pop("next_observations", None)
    used = [key for parts in located.keys.values() for key in parts]
    headers = [piece.headers[key] for _, piece in pieces if not isinstance(piece, InMemory) for key in used]
    require_memory(headers, first_name, copies=len(pieces) > 1 or len(used) > len(located.keys))

    parts: list[Fields] = []
    count = frames = 0
    for name, piece in pieces:
        if all(piece.headers[key].shape[0] for key in located.keys["actions"]):
            try:
                parts.append(_read_piece(piece, located, time_axis, warns=not parts))
            except UserError as error:
                raise error if len(pieces) == 1 or name in str(error) else UserError(f"{name}: {error}") from None
            parts[-1]["pieces"] += count
            count = parts[-1]["pieces"][-1] + 1
            if located.cameras:
                parts[-1]["frames"] += frames
        if located.cameras:
            frames += math.prod(piece.headers[located.cameras[0]].shape[: located.leading_axes])
    if not parts:
        raise UserError(f"{first_name} is empty: it has the right fields, but no rows.")
    for name in VECTORS:
        if len(shapes := {part[name].shape[1:] for part in parts if name in part}) > 1:
            raise UserError(f"The {name} differ in shape from one file or episode to another: {sorted(shapes)}.")
    fields = {name: _concatenated([part.pop(name) for part in parts]) for name in list(parts[0])}
    return Steps(fields, source.pieces_are_episodes), located


def _require_same_fields(found: Located, name: str, expected: Located, first_name: str) -> None:
    ours, theirs = ({key for parts in one.keys.values() for key in parts} for one in (found, expected))
    if differing := sorted(ours ^ theirs):
        raise UserError(f"Only one of {name} and {first_name} has {', '.join(differing)}. All need the same columns.")


def _concatenated(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _read_piece(piece: Arrays, located: Located, time_axis: int | None, warns: bool) -> Fields:
    axes = located.leading_axes
    fields = {name: _read_field(piece, name, keys, axes, warns) for name, keys in located.keys.items() if keys}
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
    return _checked(fields, located.keys)


def _read_field(piece: Arrays, name: str, keys: list[str], axes: int, warns: bool) -> np.ndarray:
    """After the leading axes, observations and actions have a vector or an image, and the rest have nothing."""
    parts = [piece[key] for key in keys]
    if name not in VECTORS:
        if parts[0].ndim < axes or any(side != 1 for side in parts[0].shape[axes:]):
            raise UserError(f"{name} must hold one value for each row, but its shape is {parts[0].shape}.")
        return parts[0].reshape(parts[0].shape[:axes])
    if warns and name != "next_observations":
        for key, part in zip(keys, parts, strict=True):
            warn_if_flattened(key, part)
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
    if name == "steps":
        last = 2 * last - values[:, -2:-1] if values.shape[1] > 1 else last + 1
    elif name not in (*LABELS, "pieces", "masks"):
        last = np.zeros_like(last)
    return np.concatenate([values, last], axis=1)


def _checked(fields: Fields, keys: Mapping[str, list[str]]) -> Fields:
    fields.pop("episode_lengths", None)
    acted = fields["acted"] = fields["acted"] & ~_blank(fields["actions"])
    fields["followed"] = ~_blank(fields["next_observations"]) if "next_observations" in fields else np.ones_like(acted)
    for name in fields.keys() & {*VECTORS, *FLAGS, "rewards", "success"}:
        values, given = fields[name], fields["followed"] if name == "next_observations" else acted
        if name != "observations" and values.dtype.kind == "f" and not given.all():
            values = np.where(given.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan_to_num(values))
        check = as_observations if "observations" in name else as_flags if name in (*FLAGS, "success") else None
        fields[name] = (check or as_finite_floats)(name, values)
    if fields["actions"].ndim != 2:
        raise UserError(f"actions must be [rows, action_dim], but their shape is {fields['actions'].shape}.")
    for name in fields.keys() & {*LABELS, "steps"}:
        if fields[name].dtype.kind == "f":
            as_finite_floats(name, fields[name])
        elif fields[name].dtype.kind not in "iub":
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
