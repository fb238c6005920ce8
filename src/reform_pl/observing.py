"""From a dict under a log's names to the one array that an agent takes."""

import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from reform_pl.agents import Agent
from reform_pl.data.cameras import channels_last, resized
from reform_pl.data.legend import Legend, labels, places
from reform_pl.envs.observations import join_entries
from reform_pl.errors import UserError, abridged, did_you_mean
from reform_pl.formats.fields import simplified, suffix
from reform_pl.networks.parts import pack

log = logging.getLogger(__name__)

_WHOLE, _MOST_LISTED = ("observation", "observations", "obs", "state"), 16


class Observer:
    """A value goes under a column's name or an entry's, in full or without its start: `obs/wrist` is also `wrist`."""

    def __init__(self, agent: Agent) -> None:
        self.parts, self.shape = agent.units.parts, agent.units.observation_shape
        self.cameras = self.parts.cameras if self.parts else {}
        vectors = {name: [""] * width for name, width in self.parts.vectors.items()} if self.parts else {}
        legend, self.has_legend = agent.legend or Legend(vectors, {}), agent.legend is not None
        size = self.parts.vector_dim if self.parts else self.shape[0]
        self.naming = legend.observations if len(labels(legend.observations)) == size else {}  # Not so if stacked.
        self.labels = labels(self.naming)
        self.meanings: dict[str, Any] = _with_short_names(places(self.naming) | {name: name for name in self.cameras})
        self.meanings = {name: list(range(size)) for name in _WHOLE if self.naming} | self.meanings
        self.others = _with_short_names(dict.fromkeys(legend.others))
        self._has_warned = False

    def __call__(self, observation: Mapping[str, Any]) -> np.ndarray:
        """One observation or a batch. With cameras it is packed, as `networks.parts` has it."""
        given = dict(_leaves(observation))
        known = {name: self.meanings[key] for name in given if (key := simplified(name)) in self.meanings}
        if not self.parts and not known and not self.has_names():
            return self._in_sorted_order(observation, given)
        # Runs from before legends cannot tell the log's other columns from mistakes. Cameras alone pass a state over.
        for name in given if self.has_legend and self.naming else ():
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
            size = max(1, np.size(vectors[0][1]) // len(vectors[0][2]))
            is_single = size == 1
        joined = np.empty((size, len(self.labels)), np.float32)
        for name, values, entries in vectors:
            joined[:, entries] = _numbers(name, values, size, len(entries))
        if not np.isfinite(joined).all():
            raise UserError(f"{self.labels[np.argwhere(~np.isfinite(joined))[0, 1]]} is NaN or infinity.")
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
        missing, first = [], 0
        for column, names in self.naming.items():
            absent, first = first + np.flatnonzero(counts[first : first + len(names)] == 0), first + len(names)
            missing += [column] if len(absent) == len(names) else [self.labels[place] for place in absent]
        missing += [name for name in self.cameras if name not in images]
        raise UserError(f"The observation has no {abridged(missing)}. {self._needs()}")

    def _frames(self, name: str, given: np.ndarray, size: int, is_single: bool) -> np.ndarray:
        assert self.parts
        frames, logged = given[None] if is_single else given, np.dtype(self.parts.depths.get(name, "uint8"))
        # Depth is in millimetres as whole numbers, and in metres as floats.
        is_like_the_log = (frames.dtype == np.uint8) == (logged == np.uint8) and (frames.dtype.kind == "f") == (
            logged.kind == "f"
        )
        if not is_like_the_log or frames.ndim not in (3, 4) or len(frames) != size or not frames.size:
            kind = f"{logged} depths, as in the log" if name in self.parts.depths else "uint8 images from 0 to 255"
            raise UserError(f"{name} must be {kind}, not {given.dtype} {given.shape}.")
        if channels_last(frames.shape[1:])[2] != self.cameras[name]:
            raise UserError(f"{name} has shape {given.shape}, but the policy takes {self.cameras[name]} channels.")
        return np.stack([resized(frame, self.parts.size) for frame in frames])

    def _in_sorted_order(self, observation: Mapping[str, Any], given: dict[str, Any]) -> np.ndarray:
        """As a simulator's dict is joined."""
        if len(self.shape) == 3 and len(given) == 1:
            return np.asarray(*given.values())
        if len(given) > 1 and not self._has_warned:
            log.warning(
                "This policy knows no names for the observation's entries, so they are joined in sorted order: %s. "
                "If its data had another order, give one vector.",
                abridged(sorted(given), _MOST_LISTED),
            )
            self._has_warned = True
        try:
            single = join_entries(observation, leading_axes=0)
        except ValueError as error:
            raise UserError(f"The observation must hold arrays of numbers: {error}") from error
        try:
            return single if len(single) == self.shape[0] else join_entries(observation, leading_axes=1)
        except ValueError:
            return single  # Neither one observation nor a batch, which the check of its shape will say.


def _with_short_names(meanings: dict[str, Any]) -> dict[str, Any]:
    """By simplified names, and also by each end of a name that is no other's."""
    ends: dict[str, list[Any]] = {}
    for name, meaning in meanings.items():
        short = [name[mark.end() :] for mark in re.finditer("[./]", name)] + [suffix(name, "observations") or ""]
        for end in {simplified(one) for one in short if one and not simplified(one).isdecimal()}:
            ends.setdefault(end, []).append(meaning)
    unique = {end: found[0] for end, found in ends.items() if all(one == found[0] for one in found)}
    return unique | {simplified(name): meaning for name, meaning in meanings.items()}


def _leaves(observation: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in observation.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}/")
        elif isinstance(value, tuple) and any(map(np.ndim, value)):  # Of a Tuple space.
            yield f"{prefix}{key}", np.concatenate(list(map(np.atleast_1d, value)), axis=-1)
        else:
            yield f"{prefix}{key}", value.numpy(force=True) if isinstance(value, torch.Tensor) else value


def _numbers(name: str, values: Any, size: int, width: int) -> np.ndarray:
    try:
        array = np.asarray(values, np.float32)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be {width} numbers: {error}") from error
    if array.size != size * width or (size > 1 and len(array) != size):
        raise UserError(f"{name} has shape {array.shape}, but the policy takes {width} numbers for each observation.")
    return array.reshape(size, width)
