"""What happens to a flow at the edge of its domain. Points and displacements are [batch, dim]."""

from dataclasses import dataclass

import torch
from torch import Tensor

from reform_pl.utils.options import BoundaryName
from reform_pl.utils.plugins import imported_class


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


@dataclass(frozen=True)
class Boundary:
    """No edge at all. Subclasses confine each step, or the end point."""

    def step(self, point: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
        """The next point, and whether the edge was met ([batch, 1], bool)."""
        return point + displacement, torch.zeros_like(point[..., :1], dtype=torch.bool)

    def finish(self, point: Tensor) -> Tensor:
        return point


@dataclass(frozen=True)
class Reflect(Boundary):
    """The paper's equation 12: a step that would leave the ball loses its part along the outward normal."""

    radius: float

    def step(self, point: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
        proposed = point + displacement
        squared_length = dot(proposed, proposed)
        outside = squared_length > self.radius**2
        # Inside, divide by one: the unused branch must not put 0/0 into the gradient at the origin.
        normal = proposed * torch.where(outside, squared_length, 1.0).rsqrt()
        # proposed - <displacement, n> n equals <point, n> n, and this form cannot round its way out of the ball.
        return torch.where(outside, dot(point, normal) * normal, proposed), outside


@dataclass(frozen=True)
class Bounce(Boundary):
    """A billiard ball in a sphere. Any number of bounces in one step is solved in closed form."""

    radius: float

    def step(self, point: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
        radius, proposed = self.radius, point + displacement
        outside = dot(proposed, proposed) > radius**2
        distance = _length(displacement)
        heading = displacement / distance
        along = dot(point, heading)
        # Every chord of the path has this half-length, and lies this far from the centre.
        half_chord = (along**2 + radius**2 - dot(point, point)).clamp_min(1e-8 * radius**2).sqrt()
        offset = point - along * heading
        height = _length(offset)
        # Measured from the first chord's midpoint, so that whole chords become turns of that chord.
        travelled = along + distance.clamp_max(1e6 * radius)
        bounces = (travelled / (2 * half_chord)).round()
        rest = travelled - 2 * half_chord * bounces
        turn = 2 * bounces * torch.atan2(half_chord, height)
        cos, sin = turn.cos(), turn.sin()
        bounced = (height * cos - rest * sin) * offset / height + (height * sin + rest * cos) * heading
        # Rounding must not carry it out of the ball.
        bounced = bounced * (radius / _length(bounced)).clamp_max(1)
        return torch.where(outside, bounced, proposed), outside


@dataclass(frozen=True)
class Fold(Boundary):
    """Mirrors on the faces of a cube (Xie et al., 2024)."""

    half_width: float

    def step(self, point: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
        proposed = (point + displacement) / self.half_width
        folded = 1 - ((proposed + 1) % 4 - 2).abs()
        return self.half_width * folded.clamp_min(-1), (proposed.abs() > 1).any(-1, keepdim=True)


@dataclass(frozen=True)
class Squash(Boundary):
    """The flow runs freely, and tanh then shrinks the end point's length into the ball."""

    radius: float

    def finish(self, point: Tensor) -> Tensor:
        length = _length(point)
        return point * (self.radius * length.tanh() / length)


def _length(vectors: Tensor) -> Tensor:
    """Never zero, so that it can be divided by and has a gradient at the origin."""
    return dot(vectors, vectors).clamp_min(1e-16).sqrt()


def make_boundary(name: BoundaryName, radius: float, dim: int) -> Boundary:
    rules = {
        "reflect": Reflect(radius),
        "bounce": Bounce(radius),
        "fold": Fold(radius / dim**0.5),
        "squash": Squash(radius),
        "none": Boundary(),
    }
    return rules[name] if name in rules else imported_class(name)(radius, dim)
