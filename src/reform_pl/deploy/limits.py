"""What may be commanded. It needs NumPy alone, so that a robot's own computer can apply it."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

Rows = Sequence[Sequence[float]]
Array = Any  # NumPy's, or torch's in an export.
_ROUNDING = 1.0001


class Limits:
    """`low`, `high` and `max_step` are [action_dim]. An angle (see `data.angles`) has its unwrapped range.

    Each of `targets` is an entry that is a target position; its joint's entry in the state; how far from that joint it
    may be, in motion and from rest; and a whole turn, or 0. `switches` are as in `DatasetStatistics`, and
    `quaternions` are their first entries.
    """

    def __init__(
        self,
        low: Sequence[float],
        high: Sequence[float],
        max_step: Sequence[float],
        angles: Rows = (),
        targets: Rows = (),
        switches: Rows = (),
        quaternions: Sequence[int] = (),
    ) -> None:
        self.low, self.high, self.max_step = (np.array(values, np.float32) for values in (low, high, max_step))
        self.angles, self.targets, self.switches, self.quaternions = angles, targets, switches, quaternions
        self._xp: Any = np
        self._lowest, self._turn, self._cut = self._columns(angles, 3)
        joints, self._reach, self._reach_at_rest, self._joint_turn = self._columns(targets, 4)
        self._off, self._on = self._columns(switches, 2)
        self._joints, self._is_target = joints.astype(np.int64), self._reach > 0
        self._step = np.where(
            (self._on > self._off) & (_ROUNDING * self.max_step >= self._on - self._off), np.inf, self.max_step
        )
        self._together = np.zeros((len(low), len(low)), np.float32)  # Sums over each entry's quaternion.
        for first in quaternions:
            self._together[first : first + 4, first : first + 4] = 1

    def _columns(self, rows: Rows, count: int) -> np.ndarray:
        table = np.zeros((count, len(self.low)), np.float32)
        for entry, *values in rows:
            table[:, int(entry)] = values
        return table

    def dump(self) -> dict[str, Any]:
        """Its keywords, as plain lists."""
        return {name: np.asarray(values).tolist() for name, values in vars(self).items() if not name.startswith("_")}

    def on(self, torch: Any) -> "Limits":
        """The same, for tensors."""
        other = copy.copy(self)
        vars(other).update({name: torch.tensor(one) for name, one in vars(self).items() if isinstance(one, np.ndarray)})
        other._xp = torch
        return other

    def applied(self, chunk: Array, state: Array | None = None, previous: Array | None = None) -> Array:
        """[..., steps, action_dim], for a `state` [..., n] and after a `previous` command [..., action_dim].

        Commands are within the range and within `max_step` of one another, and the first is within reach of the joints
        as measured. The later of these rules wins, so a joint that is outside the range is led back, and not thrown.
        """
        xp, wanted = self._xp, self._unit(self._from(self._cut, chunk))
        if self.switches:
            wanted = xp.where(
                self._on > self._off, xp.where(2 * wanted > self._on + self._off, self._on, self._off), wanted
            )
        wanted = wanted.clip(self.low, self.high)
        command = wanted[..., 0, :]
        last, most = command if previous is None else self._like(command, previous, self._turn), self._step
        if state is not None and self.targets:
            joints = self._like(command, state[..., self._joints], self._joint_turn)
            # A command that far from its joint is from before a reset, or was never carried out.
            rests = self._is_target if previous is None else self._is_target & (abs(last - joints) > 2 * self._reach)
            last, most = xp.where(rests, joints, last), xp.where(rests, self._reach_at_rest, most)
            command = command.clip(last - most, last + most)
            command = xp.where(self._is_target, command.clip(joints - self._reach, joints + self._reach), command)
        else:
            command = command.clip(last - most, last + most)
        commands = [command]
        for step in range(1, chunk.shape[-2]):
            commands.append(wanted[..., step, :].clip(commands[-1] - self._step, commands[-1] + self._step))
        return self._from(self._lowest, self._unit(xp.stack(commands, -2)))

    def _from(self, start: Array, values: Array) -> Array:
        """With each angle from `start` to a turn further."""
        if not self.angles:
            return values
        return values - self._turn * self._xp.floor((values - start) / (self._turn + (self._turn == 0)))

    def _like(self, command: Array, values: Array, turn: Array) -> Array:
        """The same rotations as `values`, written as near to `command` as they can be."""
        values = values + turn * ((command - values) / (turn + (turn == 0))).round()
        return self._xp.where((values * command) @ self._together < 0, -values, values) if self.quaternions else values

    def _unit(self, values: Array) -> Array:
        if not self.quaternions:
            return values
        squares = (values * values) @ self._together
        return values / (squares + (squares == 0)) ** 0.5


def logged_range(low: list[float], high: list[float], angles: Rows) -> tuple[list[float], list[float]]:
    """From unwrapped bounds to the log's own, in which an angle has its whole turn."""
    low, high = list(low), list(high)
    for entry, lowest, turn, _ in angles:
        low[int(entry)], high[int(entry)] = lowest, lowest + turn
    return low, high
