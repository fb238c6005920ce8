"""An environment whose observations are a dict with images, seen as a log's cameras are."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation

from reform_pl.envs.observations import is_image


def entries(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Of a nested dict or its space, in sorted order, by names such as `images/wrist`."""
    for key in sorted(value):
        inner = value[key]
        yield from entries(inner, f"{prefix}{key}/") if isinstance(inner, Mapping) else [(f"{prefix}{key}", inner)]


def has_cameras(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Dict) and any(is_image(inner) for _, inner in entries(space))


def as_logged(env: gymnasium.Env, vectors: Sequence[str], cameras: Sequence[str], size: Sequence[int]) -> gymnasium.Env:
    """With these entries in this order, packed as `networks.parts` has it. With no `cameras` it is a vector."""
    # Here, so that the workers of other simulators start without torch.
    import torch

    from reform_pl.data.cameras import channels_last, resized
    from reform_pl.networks.parts import pack

    inner, (height, width) = dict(entries(env.observation_space)), size

    def observe(observation: Mapping[str, Any]) -> np.ndarray:
        given = dict(entries(observation))
        state = np.concatenate([np.zeros(0), *(np.ravel(given[name]) for name in vectors)]).astype(np.float32)
        if not cameras:
            return state
        frames = np.concatenate([resized(np.asarray(given[name]), (height, width)) for name in cameras], -1)
        return pack(torch.tensor(state[None]), torch.tensor(frames[None]))[0].numpy()

    shape: tuple[int, ...] = (sum(int(np.prod(inner[name].shape)) for name in vectors),)
    if cameras:
        shape = (height, width, 1 + sum(channels_last(inner[name].shape)[2] for name in cameras))
    return TransformObservation(env, observe, spaces.Box(-np.inf, np.inf, shape, np.float32))
