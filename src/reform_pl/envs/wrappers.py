"""Wrappers that give an environment's observations as a log has them."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from reform_pl.data.spaces import entries, flatten_observation, flattened_space, join_entries


def as_logged(
    env: gymnasium.Env,
    vectors: Sequence[str],
    cameras: Sequence[str],
    size: Sequence[int],
    order: Sequence[int] | None = None,
) -> gymnasium.Env:
    """The `vectors` are joined, and then put in this `order`. With `cameras` it is packed: see `networks.parts`."""
    inner, (height, width) = dict(entries(env.observation_space)), size

    def state_in(observation: Mapping[str, Any]) -> np.ndarray:
        given = dict(entries(observation))
        state = np.concatenate([np.zeros(0), *(join_entries(given[name], 0) for name in vectors)]).astype(np.float32)
        return state if order is None else state[order]

    if not cameras:
        shape: tuple[int, ...] = (sum(flattened_space(inner[name]).shape[0] for name in vectors),)
        return TransformObservation(env, state_in, spaces.Box(-np.inf, np.inf, shape, np.float32))

    # Here, so that the workers of other simulators start without torch.
    import torch

    from reform_pl.data.cameras import channels_last, resized
    from reform_pl.data.parts import pack

    def observe(observation: Mapping[str, Any]) -> np.ndarray:
        given = dict(entries(observation))
        frames = np.concatenate([resized(np.asarray(given[name]), (height, width)) for name in cameras], -1)
        return pack(torch.tensor(state_in(observation)[None]), torch.tensor(frames[None]))[0].numpy()

    shape = (height, width, 1 + sum(channels_last(inner[name].shape)[2] for name in cameras))
    return TransformObservation(env, observe, spaces.Box(-np.inf, np.inf, shape, np.float32))


def with_array_observations(env: gymnasium.Env, frame_stack: int) -> gymnasium.Env:
    """Observations as `Transitions` has them: flat or an image, stacked oldest first, the first frame repeating."""
    original, space = env.observation_space, flattened_space(env.observation_space)
    env = TransformObservation(env, lambda value: flatten_observation(value, original).astype(space.dtype), space)
    if frame_stack == 1:
        return env
    low, high = (np.concatenate([bound] * frame_stack, axis=-1) for bound in (space.low, space.high))
    stacked = spaces.Box(low, high, dtype=low.dtype.type)
    return TransformObservation(
        FrameStackObservation(env, frame_stack, padding_type="reset"),
        lambda frames: np.concatenate(frames, -1),
        stacked,
    )
