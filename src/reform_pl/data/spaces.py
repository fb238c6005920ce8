"""One array for each observation of a Gymnasium space, made alike for logged data and a live environment."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from reform_pl.utils.errors import UserError


def is_image(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Box) and len(space.shape) == 3 and space.dtype == np.uint8


def flatten_observation(observation: Any, space: spaces.Space, leading_axes: int = 0) -> np.ndarray:
    """An image as it is, and anything else as a vector."""
    return np.asarray(observation) if is_image(space) else join_entries(observation, leading_axes)


def join_entries(observation: Any, leading_axes: int) -> np.ndarray:
    """The entries of a dict, in the order of their sorted keys, as one vector after the `leading_axes`."""
    leaves = _leaves(observation)
    return np.concatenate([leaf.reshape(*leaf.shape[:leading_axes], -1) for leaf in leaves], axis=-1)


def _leaves(value: Any) -> list[np.ndarray]:
    if isinstance(value, Mapping):
        return [leaf for key in sorted(value) for leaf in _leaves(value[key])]
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in _leaves(part)]
    return [np.asarray(value)]


def flattened_space(space: spaces.Space) -> spaces.Box:
    if is_image(space):
        return spaces.Box(0, 255, space.shape, np.uint8)
    return spaces.Box(-np.inf, np.inf, (_size(space),), np.float32)


def entry_names(space: spaces.Space, name: str = "") -> list[str]:
    """For each entry of a dict's vector, its key and its place within that. Other spaces name none."""
    if isinstance(space, spaces.Dict):
        return [entry for key in sorted(space) for entry in entry_names(space[key], f"{name}/{key}" if name else key)]
    return [f"{name}[{index}]" for index in range(_size(space))] if name else []


def _size(space: spaces.Space) -> int:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return sum(map(_size, space.values() if isinstance(space, spaces.Dict) else space))
    if space.shape is None or is_image(space):
        raise UserError(f"Observations must be numbers, dicts of numbers or one image, but these include {space}.")
    return int(np.prod(space.shape))


def entries(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Of a nested dict or its space, in sorted order, by names such as `images/wrist`."""
    for key in sorted(value):
        inner = value[key]
        yield from entries(inner, f"{prefix}{key}/") if isinstance(inner, Mapping) else [(f"{prefix}{key}", inner)]
