"""Angles whose values jump by a whole turn, as from pi to -pi, are learned with that cut moved out of the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from reform_pl.data.transitions import Transitions


class Angle(NamedTuple):
    entry: int
    lowest: float  # The log has it from here to a turn further.
    turn: float
    cut: float = 0.0  # The networks have it from here to a turn further.


class AngleWrap(nn.Module):
    """For vectors of `size` entries, of which `repeats` stand end to end. With no rotations it does nothing.

    Each of the `quaternions` is its first entry, and the rotation on whose side it is turned.
    """

    lowest: Tensor
    turn: Tensor  # 0 for an entry that is no angle.
    cut: Tensor
    sides: Tensor  # Column i is the rotation of the quaternion that entry i is in.

    def __init__(
        self, angles: Sequence[Sequence[float]], size: int, repeats: int, quaternions: Sequence[Sequence[float]] = ()
    ) -> None:
        super().__init__()
        self.entries, table = [int(angle[0]) for angle in angles], torch.zeros(size, 3)
        for entry, angle in zip(self.entries, angles, strict=True):
            table[entry] = torch.tensor(angle[1:])
        for name, column in zip(Angle._fields[1:], table.T, strict=True) if angles else ():
            self.register_buffer(name, column.repeat(repeats))
        self.has_quaternions = bool(quaternions)
        if quaternions:
            sides = torch.zeros(size, size)
            for first, *rotation in quaternions:
                sides[int(first) : int(first) + 4, int(first) : int(first) + 4] = torch.tensor(rotation)[:, None]
            self.register_buffer("sides", torch.block_diag(*[sides] * repeats), persistent=False)

    def moved(self, values: Tensor) -> Tensor:
        if self.has_quaternions:
            values = torch.where(values @ self.sides < 0, -values, values)
        return self._starting_at(self.cut, values) if self.entries else values

    def restored(self, values: Tensor) -> Tensor:
        return self._starting_at(self.lowest, values) if self.entries else values

    def _starting_at(self, start: Tensor, values: Tensor) -> Tensor:
        return values - self.turn * ((values - start) / torch.where(self.turn > 0, self.turn, 1)).floor()


def unwrapped(data: Transitions) -> Transitions:
    """With its angles as the networks have them, and their bounds around those values."""
    if not data.schema or not data.schema.angles:
        return data
    states, actions = (
        AngleWrap(data.schema.angles.get(field, ()), values.shape[-1], 1).moved(torch.as_tensor(values)).numpy()
        for field, values in (("observations", data.states), ("actions", data.actions))
    )
    is_angle = np.isin(np.arange(data.action_dim), [angle[0] for angle in data.schema.angles.get("actions", ())])
    low, high = (
        np.where(is_angle, actions.min(0), data.action_low),
        np.where(is_angle, actions.max(0), data.action_high),
    )
    schema = replace(data.schema, angles={})
    return replace(data, states=states, actions=actions, action_low=low, action_high=high, schema=schema)
