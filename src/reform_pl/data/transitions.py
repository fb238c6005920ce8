"""The one type that every source of data ends in."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from reform_pl.errors import UserError

_BLOCK_BYTES = 1 << 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Transitions:
    """N steps of experience, in the order they happened and in the data's own units. `load_transitions` makes one.

    Each observation is stored once, in `states`, and steps point into it; `observations` and `next_observations`
    gather a copy when asked.
    """

    states: np.ndarray = field(repr=False)  # [M, *observation_shape]
    state_index: np.ndarray = field(repr=False)  # [N], int64
    next_state_index: np.ndarray = field(repr=False)  # [N], int64
    actions: np.ndarray = field(repr=False)  # [N, action_dim], float32
    rewards: np.ndarray = field(repr=False)  # [N], float32
    masks: np.ndarray = field(repr=False)  # [N], float32; 0 where no value follows the step
    episode_ends: np.ndarray = field(repr=False)  # [N], bool; True where the next row is from another episode
    action_low: np.ndarray  # [action_dim], float32
    action_high: np.ndarray  # [action_dim], float32

    def __post_init__(self) -> None:
        per_step = ("state_index", "next_state_index", "actions", "rewards", "masks", "episode_ends")
        require_equal_lengths({name: len(getattr(self, name)) for name in per_step})
        if len(self) == 0:
            raise UserError("The data holds no transitions: an episode needs a step and the observation after it.")

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def observations(self) -> np.ndarray:
        """[N, *observation_shape]"""
        return self.states[self.state_index]

    @property
    def next_observations(self) -> np.ndarray:
        """[N, *observation_shape]"""
        return self.states[self.next_state_index]

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.states.shape[1:]

    @property
    def action_dim(self) -> int:
        return self.actions.shape[1]

    @property
    def episodes(self) -> int:
        return int(self.episode_ends.sum())

    def split(self, validation_share: float) -> tuple[Self, Self | None]:
        """Hold out whole episodes, evenly spaced through the data. With too few episodes, nothing is held out."""
        held_out = int(self.episodes * validation_share)
        if held_out == 0:
            return self, None
        chosen = ((np.arange(held_out) + 0.5) * self.episodes / held_out).astype(int)
        in_validation = np.isin(np.cumsum(self.episode_ends) - self.episode_ends, chosen)
        return self._select(~in_validation), self._select(in_validation)

    def _select(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            state_index=self.state_index[rows],
            next_state_index=self.next_state_index[rows],
            actions=self.actions[rows],
            rewards=self.rewards[rows],
            masks=self.masks[rows],
            episode_ends=self.episode_ends[rows],
        )

    def observation_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each observation entry, without gathering all observations at once."""
        blocks = [self.state_index[rows] for rows in row_blocks(len(self), self.states[0].nbytes)]
        mean = sum(self.states[block].sum(0, dtype=np.float64) for block in blocks) / len(self)
        variance = sum(np.square(self.states[block] - mean).sum(0) for block in blocks) / len(self)
        return np.asarray(mean), np.sqrt(variance)

    def checksum(self) -> str:
        """SHA-256 of the steps' values, whatever file they came from. Stored runs rely on it to know their data."""
        digest = hashlib.sha256()
        for index in (self.state_index, self.next_state_index):
            for rows in row_blocks(len(self), self.states[0].nbytes):
                digest.update(self.states[index[rows]].data)
        for array in (self.actions, self.rewards, self.masks, self.episode_ends):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def describe(self) -> str:
        return (
            f"{len(self):,} transitions in {self.episodes:,} episodes; observations {list(self.observation_shape)}; "
            f"actions [{self.action_dim}] from {self.actions.min():.4g} to {self.actions.max():.4g}; "
            f"rewards from {self.rewards.min():.4g} to {self.rewards.max():.4g}"
        )


def row_blocks(rows: int, row_bytes: int) -> list[slice]:
    """Slices that cover `rows` rows in pieces small enough to copy freely."""
    length = max(1, _BLOCK_BYTES // max(1, row_bytes))
    return [slice(start, min(start + length, rows)) for start in range(0, rows, length)]


def require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise UserError(f"Every field needs one row per step, but the lengths differ: {listed}.")


def as_finite_floats(name: str, array: np.ndarray) -> np.ndarray:
    """`array` [rows, ...] as contiguous float32, or an error that names the first row which is not a finite number."""
    if array.dtype.kind not in "fiub":
        raise UserError(f"{name} must hold numbers, but its type is {array.dtype}.")
    with np.errstate(over="ignore"):
        floats = np.ascontiguousarray(array, dtype=np.float32)
    for rows in row_blocks(len(floats), floats[:1].nbytes):
        finite = np.isfinite(floats[rows])
        if not finite.all():
            offset, *column = np.argwhere(~finite)[0]
            row = rows.start + offset
            value = array[(row, *column)]
            what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}, too large for float32,"
            where = f"row {row}" + (f", column {column[0]}" if column else "")
            raise UserError(f"{name} holds {what} at {where} (counting from 0). Repair the value or drop its episode.")
    return floats
