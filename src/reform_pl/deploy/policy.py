"""A trained agent, ready to act on NumPy arrays."""

import math
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from reform_pl.agents import Agent
from reform_pl.deploy.limiting import limited, own_limits
from reform_pl.deploy.observations import Observer
from reform_pl.models.kernels.ops import on_kernel
from reform_pl.runs.checkpoints import agent_from, find_checkpoint
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.utils.errors import UserError


class Policy:
    """Observations in, actions out, both in the data's own units."""

    def __init__(self, agent: Agent, *, limits: bool = True) -> None:
        """An agent that learned from a user's log keeps to those of its `limits` that need no memory."""
        self.agent = agent
        self.limits = own_limits(agent) if limits else None
        self._rng = torch.Generator()
        self._rng.seed()

    def act(
        self, observation: ArrayLike | Mapping[str, Any], seed: int | None = None, *, noise: ArrayLike | None = None
    ) -> np.ndarray:
        """[*observation_shape] -> [action_dim], or [batch, *observation_shape] -> [batch, action_dim].

        With chunks, each action is [chunk, action_dim]: play all of it, then ask again.
        A dict has the log's own names, in any order, and images of any size. The policy is random. A `seed`, or the
        `noise` itself (see `draw_noise`), makes the call repeatable.
        """
        if seed is not None and noise is not None:
            raise UserError("Give either a seed or the noise, not both.")
        observations = self.prepared(observation)
        single = observations.ndim == len(self.agent.preprocessor.observation_shape)
        if single:
            observations = observations[None]
        drawn = self._draw(len(observations), seed) if noise is None else self._given(noise, len(observations))
        like = self.agent.preprocessor.action_low
        with torch.inference_mode(), on_kernel():
            actions = self.agent(observations.to(like), drawn.to(like)).float().numpy(force=True)
        if self.limits:
            actions = limited(self.agent, self.limits, observations.numpy(), actions)
        return actions[0] if single else actions

    def prepared(self, observation: ArrayLike | Mapping[str, Any]) -> torch.Tensor:
        """One observation or a batch, checked, as the agent takes it."""
        shape = self.agent.preprocessor.observation_shape
        given = self.observer(observation) if isinstance(observation, Mapping) else observation
        return _as_tensor("observation", _as_logged(given, shape), shape)

    @cached_property
    def observer(self) -> Observer:
        return Observer(self.agent)

    def draw_noise(self, size: int, seed: int | None = None) -> np.ndarray:
        """The noise that `act` would draw for a batch of `size`: [size, ...]."""
        return self._draw(size, seed).numpy()

    def _draw(self, size: int, seed: int | None) -> torch.Tensor:
        return self.agent.draw_noise(size, self._rng if seed is None else torch.Generator().manual_seed(int(seed)))

    def _given(self, noise: ArrayLike, size: int) -> torch.Tensor:
        shape = (size, *self._draw(0, None).shape[1:])
        given = _as_tensor("noise", noise, shape[1:])
        if given.numel() != math.prod(shape):
            raise UserError(f"The noise has shape {tuple(given.shape)}, but this batch needs {shape}.")
        return given.reshape(shape)


def _as_logged(observation: Any, shape: tuple[int, ...]) -> Any:
    """Grey and channels-first images, turned as they are when a log is read."""
    found = tuple(getattr(observation, "shape", ()))
    if len(shape) != 3 or found[-3:] == shape:
        return observation
    if found[-3:] == (shape[2], *shape[:2]) and (shape[2] > 1 or len(found) == 4):
        return observation.swapaxes(-3, -2).swapaxes(-2, -1)
    return observation[..., None] if (*found[-2:], 1) == shape else observation


def _as_tensor(name: str, values: ArrayLike, shape: tuple[int, ...]) -> torch.Tensor:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    try:
        array = np.array(values, dtype=np.float32, order="C")
    except (TypeError, ValueError) as error:
        raise UserError(f"The {name} must be an array of numbers with shape {shape}: {error}") from error
    if shape not in (array.shape, array.shape[1:]):
        raise UserError(f"The {name} has shape {array.shape}, but the policy takes {shape}, or a batch of those.")
    if not np.isfinite(array).all():
        raise UserError(f"The {name} holds NaN or infinity at index {np.argwhere(~np.isfinite(array))[0].tolist()}.")
    return torch.from_numpy(array)


def load_policy(
    run_dir: str | os.PathLike[str],
    *,
    candidates: int | None = None,
    base: Callable[..., Any] | None = None,
    limits: bool = True,
) -> Policy:
    """The policy of a run folder's last checkpoint, or of a checkpoint file, on the CPU. It needs no dataset.

    With `candidates`, it acts with the best of that many samples under its critics, whatever the run did.
    `base` is for an agent that steered a Python function: that function. `limits` is as for `Policy`.
    """
    path = find_checkpoint(Path(run_dir))
    return Policy(
        agent_from(read_checkpoint(path), path, candidates, **({"base": base} if base else {})), limits=limits
    )
