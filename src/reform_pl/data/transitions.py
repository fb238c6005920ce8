"""The one type that every source of data ends in."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from reform_pl.data.array_checks import require_equal_lengths, row_blocks
from reform_pl.data.cameras import Cameras, pack
from reform_pl.data.schema import Schema
from reform_pl.utils.errors import UserError


@dataclass(frozen=True, eq=False, kw_only=True)
class Transitions:
    """N steps of experience, in the order they happened and in the data's own units. `load_transitions` makes one.

    Each observation or frame is stored once, in `states`: step i goes from row `state_index[i]` to the row after it.
    `observations` and `next_observations` gather a copy when asked.
    """

    states: np.ndarray = field(repr=False)  # [M, n], float32; or [M, height, width, channels], uint8
    state_index: np.ndarray = field(repr=False)  # [N], integers
    actions: np.ndarray = field(repr=False)  # [N, action_dim], float32
    rewards: np.ndarray = field(repr=False)  # [N], float32
    masks: np.ndarray = field(repr=False)  # [N], float32; 0 where no value follows the step
    episode_ends: np.ndarray = field(repr=False)  # [N], bool; True where the next row is from another episode
    action_low: np.ndarray  # [action_dim], float32
    action_high: np.ndarray  # [action_dim], float32
    frame_stack: int = 1  # An observation is this many consecutive states, oldest first, joined on the last axis.
    cameras: Cameras | None = field(default=None, repr=False)  # Beside `states`. Observations then come packed.
    has_rewards: bool = True  # If not, `rewards` is constant.
    weights: np.ndarray | None = field(default=None, repr=False)  # [N]: how often a step is drawn.
    schema: Schema | None = field(default=None, repr=False)  # Of a user's log.
    goals: bool = False  # See `for_goals`.

    def __post_init__(self) -> None:
        per_step = ("state_index", "actions", "rewards", "masks", "episode_ends")
        require_equal_lengths({name: len(getattr(self, name)) for name in per_step})
        if self.cameras and self.frame_stack > 1:
            raise UserError("env.frame_stack does not work with data.cameras.")
        if self.tasks and self.frame_stack > 1:
            raise UserError("env.frame_stack does not work with a log of several tasks. Keep one with data.task.")
        if len(self) == 0:
            raise UserError("The data holds no transitions: an episode needs a step and the observation after it.")

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def observations(self) -> np.ndarray:
        """[N, *observation_shape]"""
        return self._gather(self.state_index)

    @property
    def next_observations(self) -> np.ndarray:
        """[N, *observation_shape]"""
        return self._gather(self.state_index + 1)

    def _gather(self, newest: np.ndarray) -> np.ndarray:
        if self.cameras:
            frames = self.cameras.frames[self.cameras.index[newest]]
            return pack(self.states[newest], frames).numpy()
        if self.frame_stack == 1:
            return self.states[newest]
        first = self.first_states()
        return np.concatenate([self.states[np.maximum(newest - age, first)] for age in self.frame_ages], axis=-1)

    @property
    def frame_ages(self) -> range:
        return range(self.frame_stack - 1, -1, -1)

    def first_states(self) -> np.ndarray:
        """[N]: the row of `states` at which each step's episode starts. A stack repeats it, and never reaches past."""
        starts = np.append(True, self.episode_ends[:-1] | (np.diff(self.state_index) != 1))
        return np.maximum.accumulate(np.where(starts, self.state_index, 0))

    @property
    def observation_shape(self) -> tuple[int, ...]:
        if self.cameras:
            return self.cameras.parts.packed_shape
        return (*self.states.shape[1:-1], self.states.shape[-1] * self.frame_stack)

    @property
    def has_images(self) -> bool:
        return self.states.ndim == 4 or self.cameras is not None

    @property
    def tasks(self) -> list[str]:
        """Of a log that has several. The last entries of a state say which it is of."""
        return self.schema.tasks if self.schema else []

    @property
    def action_dim(self) -> int:
        return self.actions.shape[1]

    @property
    def episodes(self) -> int:
        return int(self.episode_ends.sum())

    @property
    def episode_starts(self) -> np.ndarray:
        """[episodes]: the row of each one's first step."""
        return np.flatnonzero(np.append(True, self.episode_ends[:-1]))

    def steps_left(self) -> np.ndarray:
        """[N]: how many steps follow without a break from each one on, itself included."""
        ends = np.flatnonzero(np.append(self.episode_ends[:-1] | (np.diff(self.state_index) != 1), True))
        return np.repeat(ends, np.diff(ends, prepend=-1)) + 1 - np.arange(len(self))

    def split(self, validation_share: float) -> tuple[Self, Self | None]:
        """Hold out whole episodes, evenly spaced through the data. With too few episodes, nothing is held out."""
        held_out = min(int(self.episodes * validation_share + 0.5), self.episodes - 1)
        chosen = ((np.arange(held_out) + 0.5) * self.episodes / max(held_out, 1)).astype(int)
        if self.tasks:  # Evenly through each task too, and never all of one.
            tasks = self.states[self.state_index[self.episode_starts], -len(self.tasks) :].argmax(1)
            chosen = np.setdiff1d(tasks.argsort(kind="stable")[chosen], np.unique(tasks, return_index=True)[1])
        if not len(chosen):
            return self, None
        in_validation = np.isin(np.cumsum(self.episode_ends) - self.episode_ends, chosen)
        return self.select(~in_validation), self.select(in_validation)

    def select(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            state_index=self.state_index[rows],
            actions=self.actions[rows],
            rewards=self.rewards[rows],
            masks=self.masks[rows],
            episode_ends=self.episode_ends[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

    def for_goals(self) -> Self:
        """For a policy that is told its goal. Each step costs 1, until the sampler's goal for it is reached."""
        if self.has_images or self.frame_stack > 1:
            raise UserError(
                "task=goals needs a state vector, with no images or stacked frames. data.cameras=[] drops cameras."
            )
        ones = np.ones(len(self), np.float32)
        return replace(self, rewards=-ones, masks=ones, has_rewards=True, goals=True)

    def observation_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each entry of vector observations, read in blocks."""
        blocks = [self.state_index[rows] for rows in row_blocks(len(self), self.states[0].nbytes)]
        mean = sum(self.states[block].sum(0, dtype=np.float64) for block in blocks) / len(self)
        variance = sum(np.square(self.states[block] - mean).sum(0) for block in blocks) / len(self)
        return np.asarray(mean), np.sqrt(variance)

    def checksum(self) -> str:
        """SHA-256 of the steps' values, whatever file they came from. Stored runs rely on it to know their data."""
        digest = hashlib.sha256()
        for offset in (0, 1):
            for rows in row_blocks(len(self), self.states[0].nbytes):
                digest.update(self.states[self.state_index[rows] + offset].data)
        if self.cameras:
            for row in self.cameras.index:
                digest.update(self.cameras.frames[row].data)
        for array in (self.actions, self.rewards, self.masks, self.episode_ends):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def describe(self) -> str:
        seen = str(list(self.observation_shape))
        if self.cameras:
            parts = self.cameras.parts
            seen = f"[{parts.vector_dim}] and {len(parts.cameras)} x {list(parts.size)} from cameras"
        rewards = f"rewards from {self.rewards.min():.4g} to {self.rewards.max():.4g}"
        return (
            f"{len(self):,} transitions in {self.episodes:,} episodes; observations {seen}; "
            f"actions [{self.action_dim}] from {self.actions.min():.4g} to {self.actions.max():.4g}; "
        ) + ("its own states as goals" if self.goals else rewards if self.has_rewards else "no rewards")

    def require_rewards(self, user: str) -> None:
        if not self.has_rewards:
            raise UserError(
                f"The data has no rewards, or none that vary, and {user} needs them. algo=bc and task=goals need none. "
                "Or give one of:\n"
                "  data.reward=end               every episode ends in success\n"
                "  data.reward=success           a column marks success (data.columns.success=NAME)\n"
                "  data.reward=MODULE:FUNCTION   of observations, actions and next observations\n"
                "  data.columns.rewards=NAME     they are in the log, under another name"
            )


def joined(logs: Sequence[Transitions]) -> Transitions:
    """The episodes of each log in turn. They must have the same shapes and cameras."""
    if len(logs) == 1:
        return logs[0]
    per_row = ("states", "actions", "rewards", "masks", "episode_ends")
    columns: dict[str, Any] = {name: np.concatenate([getattr(log, name) for log in logs]) for name in per_row}
    if any(log.weights is not None for log in logs):
        each = [np.ones(len(log), np.float32) if log.weights is None else log.weights for log in logs]
        columns["weights"] = np.concatenate(each)
    cameras = [log.cameras for log in logs if log.cameras]
    if cameras and all(one.frames is cameras[0].frames for one in cameras):
        columns["cameras"] = replace(cameras[0], index=np.concatenate([one.index for one in cameras]))
    elif cameras:
        index = _joined_index([one.index for one in cameras], [len(one.frames) for one in cameras])
        columns["cameras"] = Cameras(cameras[0].parts, np.concatenate([one.frames for one in cameras]), index)
    return replace(
        logs[0],
        state_index=_joined_index([log.state_index for log in logs], [len(log.states) for log in logs]),
        action_low=np.min([log.action_low for log in logs], axis=0),
        action_high=np.max([log.action_high for log in logs], axis=0),
        **columns,
    )


def _joined_index(indices: list[np.ndarray], lengths: list[int]) -> np.ndarray:
    """From an index into each of some arrays, one into their concatenation."""
    return np.concatenate([index + first for index, first in zip(indices, np.cumsum([0, *lengths[:-1]]), strict=True)])


def row_numbers(count: int) -> np.ndarray:
    """0 to count - 1, in 32 bits where there is room to double them: with short rows, the index is much of the data."""
    return np.arange(count, dtype=np.int32 if count < 2**30 else np.int64)
