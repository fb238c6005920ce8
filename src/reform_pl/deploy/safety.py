"""A policy whose commands stay within what its log has shown, and that does not act when it sees something else."""

import copy
import logging
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from reform_pl.data.statistics import DatasetStatistics
from reform_pl.data.transitions import Transitions
from reform_pl.deploy.observations import Observer
from reform_pl.deploy.out_of_distribution import OutOfDistributionCheck
from reform_pl.deploy.policy import Observation, Policy, limits_of, prepared_by
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)


class SafePolicy:
    """For one robot. It remembers its last command and any stacked frames, so `reset` it between episodes."""

    def __init__(
        self,
        policy: Policy,
        *,
        max_step: ArrayLike | None = None,
        tolerance: float | None = 0.5,
        data: Transitions | None = None,
    ) -> None:
        """`max_step` is one number, or one for each entry of an action. `data` takes the place of the run's own log.

        An observation is refused if it lies outside the log's range by more than `tolerance` widths of that range.
        """
        self.policy, agent = policy, policy.agent
        size = agent.preprocessor.action_dim
        if data and (data.action_dim, len(data.observation_shape)) != (size, len(agent.preprocessor.observation_shape)):
            raise UserError(f"This is not a log for this policy, which has {size} actions: {data.describe()}.")
        if tolerance is not None and not tolerance > 0:
            raise UserError(f"tolerance={tolerance!r} is not allowed: it should be greater than 0, or None.")
        self.stats = DatasetStatistics.of(data) if data else agent.preprocessor.stats
        if max_step is None and not self.stats.max_step:
            raise UserError(
                "This run has not stored how fast its log's actions change, so no step could be limited. Give "
                "max_step, or in Python its log as data=."
            )
        self.limits = limits_of(agent.preprocessor, self.stats, None if max_step is None else _max_step(max_step, size))
        self.tolerance = tolerance
        self.warnings: dict[str, str] = {}  # So far, by entry.
        self._unlimited, self._check = copy.copy(policy), OutOfDistributionCheck(agent.preprocessor, self.stats)
        self._unlimited.limits = None
        *sides, width = agent.preprocessor.observation_shape
        self._frame = Observer(agent.preprocessor, (*sides, width // self.stats.frame_stack))
        self.reset()

    def reset(self) -> None:
        self._last: np.ndarray | None = None
        self._history: np.ndarray | None = None
        self._new_frames = 0  # Since the last answer.
        self._check = copy.copy(self._check)  # A copy of this policy then has a memory of its own.
        self._check.reset()

    def act(
        self,
        observation: Observation,
        seed: int | None = None,
        *,
        noise: ArrayLike | None = None,
        goal: Observation | None = None,
        task: str | int | None = None,
        previous_action: ArrayLike | None = None,
    ) -> np.ndarray:
        """As `Policy.act`, for one observation. Give `previous_action` if it was not the end of the last answer."""
        given = self.one(observation)
        seen = self.policy.with_task(self.observe(given), task).numpy()
        played = self.policy.agent.options.played if previous_action is None else len(self.commands(previous_action))
        if (
            given.shape != seen.shape
            and self._last is not None
            and self._new_frames < min(played, self.stats.frame_stack)
        ):
            raise UserError(
                f"This policy sees {self.stats.frame_stack} consecutive frames, and has missed those of the {played} "
                "steps since its last answer. Give whole stacks, or show it each step's frame: with observe(), or in "
                "a message with wanted=false."
            )
        state, images = self.state_and_images(seen)
        previous = self._last if previous_action is None else self.commands(previous_action)[-1]
        as_learned = self._unwrapped(state)
        if self.tolerance:
            self._check.refuse_far(as_learned, images, self.tolerance)
            if goal is not None and self.policy.agent.preprocessor.takes_goals:
                self._check.refuse_far(self._unwrapped(self.one(goal, "goal")), None, self.tolerance, "The goal's ")
        for entry, remark in self._check.about(as_learned, images):
            if entry not in self.warnings:
                self.warnings[entry] = f"{entry} {remark}"
                log.warning("%s", self.warnings[entry])
        actions = self._unlimited.act(seen, seed, noise=noise, goal=goal)
        commands = self.limits.applied(np.atleast_2d(actions), state, previous)
        self._last, self._new_frames = commands[-1].copy(), 0
        return commands.reshape(actions.shape)

    def observe(self, observation: Observation) -> np.ndarray:
        """Add a step's frame to the stack, which is returned. An episode's first frame fills it, as in training."""
        seen, self._new_frames = self.one(observation), self._new_frames + 1
        if seen.shape != self.policy.agent.preprocessor.observation_shape:
            older = np.tile(seen, self.stats.frame_stack) if self._history is None else self._history
            seen = np.concatenate([older[..., seen.shape[-1] :], seen], -1)
        self._history = seen
        return seen

    def _unwrapped(self, state: np.ndarray) -> np.ndarray:
        stack = torch.from_numpy(np.tile(state, self.stats.frame_stack))
        return self.policy.agent.preprocessor.observation_angles.moved(stack).numpy()[: len(state)]

    def one(self, observation: Observation, name: str = "observation") -> np.ndarray:
        """Checked, and as the agent takes it, but that one frame may stand for a stack."""
        with suppress(UserError):  # What is no frame is judged as a stack.
            if (
                self.stats.frame_stack > 1
                and (frame := prepared_by(self._frame, observation, name)).shape == self._frame.shape
            ):
                return frame.numpy()
        seen, shape = self.policy.prepared(observation, name).numpy(), self.policy.agent.preprocessor.observation_shape
        if seen.shape != shape:
            raise UserError(f"The {name} has shape {seen.shape}, which is a batch. Give one, of shape {shape}.")
        return seen

    def state_and_images(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Of `one` observation's newest frame: [n], and [height, width, channels] if there are any."""
        if parts := self.policy.agent.preprocessor.parts:
            return seen[..., -1].ravel()[: parts.vector_dim], seen[..., :-1]
        newest = seen[..., -self._frame.shape[-1] :]
        return (newest, None) if seen.ndim == 1 else (np.zeros(0, np.float32), newest)

    def commands(self, given: ArrayLike) -> np.ndarray:
        """One action or several, checked: [steps, action_dim]."""
        size, commands = len(self.limits.low), _floats(given)
        if not commands.size or commands.shape[-1] != size or commands.ndim > 2 or not np.isfinite(commands).all():
            raise UserError(f"previous_action must be {size} finite numbers, or a row of them for each step.")
        return np.atleast_2d(commands)


def _floats(given: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(given, np.float32))
    except (TypeError, ValueError):
        return np.zeros(0)


def _max_step(given: ArrayLike, size: int) -> list[float]:
    values = _floats(given)
    if values.shape not in ((1,), (size,)) or not (values > 0).all():
        raise UserError(f"max_step={given!r} is not allowed: it should be one positive number, or {size} of them.")
    return np.broadcast_to(values, size).tolist()
