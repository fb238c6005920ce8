"""Inputs that a network would be slow to work out from an observation by itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from reform_pl.utils.errors import UserError

SHARPNESS = (3, 12)  # A tenth of a deviation decides a grasp.


@dataclass(frozen=True)
class Features:
    angles: tuple[int, ...] = ()  # Entries in radians. Their cosine and sine replace them, and never wrap.
    differences: tuple[tuple[int, int], ...] = ()  # The first entry of each pair less the second is added.
    frame: tuple[int, ...] = ()  # An object's x, y and angle, or nothing.
    points: tuple[tuple[int, int], ...] = ()  # The x and y of each, which are added as that object sees them.

    def __bool__(self) -> bool:
        return bool(self.angles or self.differences or self.frame or self.points)

    def shape(self, observation_shape: tuple[int, ...]) -> tuple[int, ...]:
        if not self:
            return observation_shape
        if len(self.frame) != 3 and (self.frame or self.points):
            raise UserError(f"model.frame must name the entries of an object's x, y and angle, not {list(self.frame)}.")
        pairs = [entry for pair in (*self.differences, *self.points) for entry in pair]
        last = max(*self.angles, *self.frame, *pairs, 0)
        if len(observation_shape) != 1 or last >= observation_shape[0]:
            raise UserError(
                f"model.angles, differences, frame and points count entries of a vector from 0, and name {last}, but "
                f"observations have shape {observation_shape}."
            )
        return (observation_shape[0] + len(set(self.angles)) + len(self.differences) + 2 * len(self.points),)

    def __call__(self, observations: Tensor) -> Tensor:
        """[..., n] -> [..., *self.shape((n,))]"""
        if not self:
            return observations
        entries = observations.unbind(-1)
        parts = [entry.cos() if index in self.angles else entry for index, entry in enumerate(entries)]
        parts += [entry.sin() for index, entry in enumerate(entries) if index in self.angles]
        parts += [entries[first] - entries[second] for first, second in self.differences]
        for x, y in self.points:
            parts += self.into_frame(torch.stack([entries[x], entries[y]], -1), observations).unbind(-1)
        return torch.stack(parts, -1)

    def into_frame(self, points: Tensor, observations: Tensor) -> Tensor:
        """[..., 2 * k], the x and y of each point in turn -> the same points as the object sees them."""
        x, y, angle = (observations[..., entry, None] for entry in self.frame)
        return torch.stack(_turned(points[..., ::2] - x, points[..., 1::2] - y, -angle), -1).flatten(-2)

    def out_of_frame(self, points: Tensor, observations: Tensor) -> Tensor:
        x, y, angle = (observations[..., entry, None] for entry in self.frame)
        along_x, along_y = _turned(points[..., ::2], points[..., 1::2], angle)
        return torch.stack([x + along_x, y + along_y], -1).flatten(-2)

    def change(self, observations: Tensor, following: Tensor) -> Tensor:
        """A step between two [..., n]: angles go the short way round, and positions move as the object sees them."""
        return self._turn_positions(self.wrapped(following - observations), observations, -1)

    def changed(self, observations: Tensor, change: Tensor) -> Tensor:
        """The inverse of `change`. Angles may end a whole turn away."""
        return observations + self._turn_positions(change.clone(), observations, 1)

    def wrapped(self, values: Tensor, around: Tensor | float = 0.0) -> Tensor:
        """[..., n], with each angle within half a turn of `around`."""
        is_angle = torch.tensor([entry in (*self.angles, *self.frame[2:]) for entry in range(values.shape[-1])])
        return torch.where(is_angle, around + (values - around + math.pi) % math.tau - math.pi, values)

    def _turn_positions(self, change: Tensor, observations: Tensor, direction: int) -> Tensor:
        for x, y in {self.frame[:2], *self.points} if self.frame else ():
            angle = direction * observations[..., self.frame[2]]
            change[..., x], change[..., y] = _turned(change[..., x], change[..., y], angle)
        return change


class Contacts(nn.Module):
    """The features of what `find_contacts` gives."""

    weights: Tensor

    def __init__(self, gaps: list[list[float]], turns: list[list[int]]) -> None:
        super().__init__()
        self.register_buffer("weights", torch.tensor(gaps), persistent=False)
        self.turns, self.width = turns, len(SHARPNESS) * len(gaps) + 2 * len(turns)

    def forward(self, states: Tensor) -> Tensor:
        """[..., n] -> [..., width]"""
        parts = []
        if len(self.weights):  # A sum, since some devices would round a product to a few digits.
            gaps = (states[..., None, :] * self.weights[:, :-1]).sum(-1) + self.weights[:, -1]
            parts += [(sharpness * gaps).tanh() for sharpness in SHARPNESS]
        for *entries, sides in self.turns:
            hand, thing = (torch.atan2(states[..., entry + 1, None], states[..., entry, None]) for entry in entries)
            parts += [(sides * (hand - thing)).cos(), (sides * (hand - thing)).sin()]
        return torch.cat(parts, -1)


def _turned(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cos, sin = angle.cos(), angle.sin()
    return cos * x - sin * y, sin * x + cos * y
