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
from torch.nn import functional

from reform_pl.agents import Agent
from reform_pl.data.schema import Schema
from reform_pl.data.statistics import DatasetStatistics
from reform_pl.deploy.limits import Array, Limits
from reform_pl.deploy.observations import Observer
from reform_pl.models import Preprocessor, in_eval_mode, on_kernel
from reform_pl.runs.folder import find_checkpoint
from reform_pl.runs.stored import agent_from
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.utils.errors import UserError, printable

Observation = ArrayLike | Mapping[str, Any]


class Policy:
    """Observations in, actions out, both in the data's own units."""

    def __init__(self, agent: Agent, *, limits: bool = True) -> None:
        """An agent that learned from a user's log keeps to those of its `limits` that need no memory."""
        self.agent = agent
        is_limited = limits and agent.preprocessor.schema and agent.preprocessor.schema.limited  # Not on a benchmark.
        self.limits = limits_of(agent.preprocessor, agent.preprocessor.stats) if is_limited else None
        self._rng = torch.Generator()
        self._rng.seed()

    def act(
        self,
        observation: Observation,
        seed: int | None = None,
        *,
        noise: ArrayLike | None = None,
        goal: Observation | None = None,
        task: str | int | None = None,
    ) -> np.ndarray:
        """[*observation_shape] -> [action_dim], or [batch, *observation_shape] -> [batch, action_dim].

        With chunks, each action is [chunk, action_dim]: play all of it, then ask again.
        A dict has the log's own names, in any order, and images of any size. The policy is random. A `seed`, or the
        `noise` itself (see `draw_noise`), makes the call repeatable.
        A run with task=goals needs a `goal`, which is an observation. One may serve a whole batch.
        A run on a log of several tasks needs a `task`: the log's text or number for it.
        """
        if seed is not None and noise is not None:
            raise UserError("Give either a seed or the noise, not both.")
        observations = self.with_task(observation, task)
        single = observations.ndim == len(self.agent.preprocessor.observation_shape)
        if single:
            observations = observations[None]
        inputs = self._with_goal(observations, goal)
        drawn = self._draw(len(observations), seed) if noise is None else self._given(noise, len(observations))
        like = self.agent.preprocessor.action_low
        with torch.inference_mode(), on_kernel(), in_eval_mode(self.agent):
            actions = self.agent(inputs.to(like), drawn.to(like)).float().numpy(force=True)
        if not np.isfinite(actions).all():
            raise UserError("The policy has no finite action for this input, which is far from all that its log has.")
        if self.limits:
            actions = limited(self.agent.preprocessor, self.limits, observations.numpy(), actions)
        return actions[0] if single else actions

    @property
    def knows_when_done(self) -> bool:
        return type(self.agent).is_done is not Agent.is_done

    def is_done(
        self, observation: Observation, *, goal: Observation | None = None, task: str | int | None = None
    ) -> Any:
        """Whether a plan has reached its goal, and so holds still: a bool, or [batch] of them."""
        observations, preprocessor = self.with_task(observation, task), self.agent.preprocessor
        inputs = self._with_goal(torch.atleast_2d(observations), goal).to(preprocessor.action_low)
        with torch.inference_mode(), on_kernel():
            is_done = self.agent.is_done(preprocessor.encode_observations(inputs)).numpy(force=True)
        return bool(is_done[0]) if observations.ndim == 1 else is_done

    @property
    def tasks(self) -> list[str]:
        """Those that it can be told to do, if its log has several."""
        return self.observer.tasks.names if self.observer.tasks else []

    @property
    def only_task(self) -> list[str]:
        """What its log calls its task, in words and by number, if it has one task and names that."""
        numbers = schema.task_numbers if (schema := self.agent.preprocessor.schema) and not self.tasks else {}
        return [*numbers.values(), *numbers]

    def with_task(self, observation: Observation, task: str | int | None) -> torch.Tensor:
        """`prepared`, with its task in it."""
        if self.observer.tasks:
            return torch.from_numpy(self.observer.tasks.with_task(self.prepared(observation).numpy(), task))
        if task is not None and str(task) not in (names := self.only_task):
            learned = f"one task, {names[0]!r}," if names else "one task,"
            raise UserError(printable(f"This policy learned {learned} and would ignore the one that it is told."))
        return self.prepared(observation)

    def _with_goal(self, observations: torch.Tensor, goal: Observation | None) -> torch.Tensor:
        if not self.agent.preprocessor.takes_goals:
            if goal is not None:
                raise UserError("This policy serves one reward, and would ignore the goal. Train one with task=goals.")
            return observations
        if goal is None:
            raise UserError("This policy has task=goals, so it needs a goal: an observation in which the task is done.")
        goals = self.prepared(goal, "goal")
        if goals.ndim == 2 and len(goals) not in (1, len(observations)):
            raise UserError(f"There are {len(goals)} goals for {len(observations)} observations.")
        return torch.cat([observations, goals.expand_as(observations)], 1)

    def prepared(self, observation: Observation, name: str = "observation") -> torch.Tensor:
        """One observation or a batch, checked, as the agent takes it."""
        return prepared_by(self.observer, observation, name)

    @cached_property
    def observer(self) -> Observer:
        return Observer(self.agent.preprocessor)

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


def prepared_by(observer: Observer, observation: Observation, name: str) -> torch.Tensor:
    given = observer(observation) if isinstance(observation, Mapping) else observation
    if observer.tasks and not observer.parts and tuple(getattr(given, "shape", ()))[-1:] != observer.shape:
        return functional.pad(_as_tensor(name, given, (observer.size,)), (0, len(observer.tasks.names)))
    return _as_tensor(name, _as_logged(given, observer.shape), observer.shape)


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


def limits_of(preprocessor: Preprocessor, stats: DatasetStatistics, max_step: list[float] | None = None) -> Limits:
    """A `max_step` takes the place of the log's own."""
    schema, size = preprocessor.schema or Schema({}, {}), preprocessor.action_dim
    # A log may go beyond the bounds that its user has given.
    least, most = (bound[:size].tolist() for bound in (preprocessor.action_low, preprocessor.action_high))
    low, high = np.clip(stats.actions, least, most)
    angles, steps = schema.angles.get("actions", []), max_step or stats.max_step
    quaternions = [int(first) for first, *_ in schema.quaternions.get("actions", [])]

    joints = {int(entry): (int(joint), lead) for entry, joint, lead in stats.targets}
    loose = [int(entry) for entry, *_ in stats.switches]
    for entries in (range(first, first + 4) for first in quaternions):  # Its sign can only be told from all four.
        loose += [] if set(entries) <= joints.keys() else entries
    joint_turns, turns = (
        {int(entry): turn for entry, _, turn, _ in schema.angles.get(field, [])}
        for field in ("observations", "actions")
    )
    targets = [
        [entry, joint, reach, steps[entry] if max_step else reach, turns.get(entry) or joint_turns.get(joint, 0)]
        for entry, (joint, lead) in joints.items()
        if entry not in loose
        for reach in [max(lead, steps[entry])]
    ]
    return Limits(low, high, steps, angles, targets, stats.switches, quaternions)


def limited(preprocessor: Preprocessor, limits: Limits, observations: Array, actions: Array) -> Array:
    """A batch of `Agent.forward`'s actions, within the limits that need no memory."""
    states = None  # The newest, unless there are only images.
    if parts := preprocessor.parts:
        states = observations[..., -1].reshape(-1, parts.size[0] * parts.size[1])[:, : parts.vector_dim]
    elif observations.ndim == 2:
        states = observations[:, -observations.shape[-1] // preprocessor.stats.frame_stack :]
    return limits.applied(actions, states) if actions.ndim == 3 else limits.applied(actions[:, None], states)[:, 0]
