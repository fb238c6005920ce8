"""What happens to a flow at the edge of its domain. Points and displacements are [batch, dim]."""

from dataclasses import dataclass

import torch
from torch import Tensor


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
    """The paper's rule: a step that would leave the ball loses its part along the outward normal."""

    radius: float

    def step(self, point: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
        proposed = point + displacement
        squared_length = dot(proposed, proposed)
        outside = squared_length > self.radius**2
        # Inside, divide by one: the unused branch must not put 0/0 into the gradient at the origin.
        normal = proposed * torch.where(outside, squared_length, 1.0).rsqrt()
        # proposed - <displacement, n> n equals <point, n> n, and this form cannot round its way out of the ball.
        return torch.where(outside, dot(point, normal) * normal, proposed), outside
