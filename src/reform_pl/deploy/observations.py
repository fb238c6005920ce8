"""From a dict under a log's names to the one array that an agent takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from reform_pl.data.cameras import channels_last, pack, resized, without_bars
from reform_pl.data.formats.fields import simplified, suffix
from reform_pl.data.schema import Schema, labels
from reform_pl.data.spaces import join_entries
from reform_pl.data.tasks import Tasks
from reform_pl.deploy.names import leaves, meanings_of, with_short_names
from reform_pl.models import Preprocessor
from reform_pl.utils.errors import UserError, abridged, did_you_mean

_MOST_LISTED = 16


class Observer:
    """A value goes under a column's name or an entry's, in full or without its start: `obs/wrist` is also `wrist`.

    With stacked frames, each value is [stack, width], oldest first.
    """

    def __init__(self, preprocessor: Preprocessor, shape: tuple[int, ...] | None = None) -> None:
        """With the `shape` of one frame of a stack, it takes single frames."""
        self.parts, self.shape = preprocessor.parts, shape or preprocessor.observation_shape
        self.cameras = self.parts.cameras if self.parts else {}
        vectors = {name: [""] * width for name, width in self.parts.vectors.items()} if self.parts else {}
        schema, self.has_schema = (
            preprocessor.schema or Schema(vectors, {}),
            preprocessor.schema is not None,
        )
        self.tasks = Tasks.of(schema)
        size = self.parts.vector_dim if self.parts else self.shape[0] * (len(self.shape) == 1)
        self.size, named = size - len(schema.tasks), len(labels(schema.sensed))
        self.stack = self.size // named if named and self.size and self.size % named == 0 else 1
        self.naming = schema.sensed if named * self.stack == self.size else {}
        self.labels = labels(self.naming)
        self.meanings = meanings_of(self.naming, self.cameras)
        self.others, self.frame_sizes = with_short_names(dict.fromkeys(schema.others)), schema.frame_sizes

    def __call__(self, observation: Mapping[str, Any]) -> np.ndarray:
        """One observation or a batch. With cameras it is packed, as `data.cameras` has it."""
        given = dict(leaves(observation))
        known = {name: self.meanings[key] for name in given if (key := simplified(name)) in self.meanings}
        if not self.parts and not known and not self.has_names():
            return self._unnamed(observation, given)
        # With no schema we cannot tell the log's other columns from mistakes. Cameras alone pass a state over.
        for name in given if self.has_schema and self.naming else ():
            if name not in known and simplified(name) not in self.others:
                hint = did_you_mean(
                    name, [*self.naming, *self.cameras, *(n for one in self.naming.values() for n in one)]
                )
                raise UserError(f"The observation has {name}, which the log does not.{hint} {self._needs()}")
        images = {meaning: given[name] for name, meaning in known.items() if isinstance(meaning, str)}
        vectors = [(name, given[name], meaning) for name, meaning in known.items() if not isinstance(meaning, str)]
        self._require_each_once(images, [place for *_, entries in vectors for place in entries])

        if self.parts:
            name, channels = next(iter(self.cameras.items()))
            first = np.asarray(images[name])
            is_single = first.ndim <= 2 or (first.ndim == 3 and channels_last(first.shape)[2] == channels)
            size = 1 if is_single else len(first)
        else:
            size = max(1, np.size(vectors[0][1]) // (self.stack * len(vectors[0][2])))
            is_single = size == 1
        joined: np.ndarray = np.empty((size, self.stack, len(self.labels)), np.float32)
        for name, values, entries in vectors:
            joined[..., entries] = _numbers(name, values, size, self.stack, len(entries))
        if not np.isfinite(joined).all():
            raise UserError(f"{self.labels[np.argwhere(~np.isfinite(joined))[0, 2]]} is NaN or infinity.")
        joined = joined.reshape(size, -1)
        if self.parts:
            frames = [self._frames(name, np.asarray(images[name]), size, is_single) for name in self.cameras]
            joined = pack(torch.from_numpy(joined), torch.as_tensor(np.concatenate(frames, axis=-1))).numpy()
        return joined[0] if is_single else joined

    def has_names(self) -> bool:
        rests = [suffix(column, "observations") for column in self.naming]
        are_places = len(rests) <= 1 or all(rest and rest.isdecimal() for rest in rests)
        return not are_places or any(name for names in self.naming.values() for name in names)

    def _needs(self) -> str:
        return f"It needs {abridged([*self.naming, *self.cameras], _MOST_LISTED)}."

    def _require_each_once(self, images: dict[str, Any], entries: list[int]) -> None:
        counts = np.bincount(entries, minlength=len(self.labels)) if self.labels else np.zeros(0)
        if (counts > 1).any():
            raise UserError(f"The observation gives {self.labels[counts.argmax()]} twice.")
        if counts.all() and len(images) == len(self.cameras):
            return
        missing, first = list[str](), 0
        for column, names in self.naming.items():
            absent, first = first + np.flatnonzero(counts[first : first + len(names)] == 0), first + len(names)
            missing += [column] if len(absent) == len(names) else [self.labels[place] for place in absent]
        missing += [name for name in self.cameras if name not in images]
        raise UserError(f"The observation has no {abridged(missing)}. {self._needs()}")

    def _frames(self, name: str, given: np.ndarray, size: int, is_single: bool) -> np.ndarray:
        assert self.parts
        frames: Any = given[None] if is_single else given
        logged = np.dtype(self.parts.depths.get(name, "uint8"))
        # Depth is in millimetres as whole numbers, and in metres as floats.
        is_like_the_log = (frames.dtype == np.uint8) == (logged == np.uint8) and (frames.dtype.kind == "f") == (
            logged.kind == "f"
        )
        if not is_like_the_log or frames.ndim not in (3, 4) or len(frames) != size or not frames.size:
            kind = f"{logged} depths, as in the log" if name in self.parts.depths else "uint8 images from 0 to 255"
            raise UserError(f"{name} must be {kind}, not {given.dtype} {given.shape}.")
        if channels_last(frames.shape[1:])[2] != self.cameras[name]:
            raise UserError(f"{name} has shape {given.shape}, but the policy takes {self.cameras[name]} channels.")
        if name in self.frame_sizes and frames.shape[1:] == channels_last(frames.shape[1:]):
            frames = [without_bars(frame, self.frame_sizes[name]) for frame in frames]
        return np.stack([resized(frame, self.parts.size) for frame in frames])

    def _unnamed(self, observation: Mapping[str, Any], given: dict[str, Any]) -> np.ndarray:
        # A checkpoint with no schema has LeRobot's features in sorted order.
        if len(given) > 1 and (self.has_schema or not all(name.startswith("observation.") for name in given)):
            raise UserError(
                f"This policy's log did not name its entries, so the order of {abridged(list(given), _MOST_LISTED)} "
                "cannot be known. Join them into one array, in the log's order."
            )
        if len(self.shape) == 3 and len(given) == 1:
            return np.asarray(*given.values())
        try:
            single = join_entries(observation, leading_axes=0)
        except ValueError as error:
            raise UserError(f"The observation must hold arrays of numbers: {error}") from error
        try:
            return single if len(single) == self.size else join_entries(observation, leading_axes=1)
        except ValueError:
            return single  # Neither one observation nor a batch, which the check of its shape will say.


def _numbers(name: str, values: Any, size: int, stack: int, width: int) -> np.ndarray:
    try:
        array = np.asarray(values, np.float32)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be {width} numbers: {error}") from error
    is_turned = stack > 1 and width > 1 and array.shape[-1:] not in ((width,), (stack * width,))
    if array.size != size * stack * width or (size > 1 and len(array) != size) or is_turned:
        frames = f" for each of {stack} frames, oldest first" if stack > 1 else " for each observation"
        raise UserError(f"{name} has shape {array.shape}, but the policy takes {width} numbers{frames}.")
    return array.reshape(size, stack, width)
