"""Following and fitting a velocity field between times 0 and 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from reform_pl.flows.boundaries import Boundary

# (points [batch, dim], times [batch, 1]) -> velocities [batch, dim]
Field = Callable[[Tensor, Tensor], Tensor]


def integrate(field: Field, start: Tensor, steps: int, boundary: Boundary) -> tuple[Tensor, Tensor]:
    """Euler's method from `start` [batch, dim]: the end points, and the share of steps that met the boundary."""
    point, hits = start, []
    for index in range(steps):
        time = torch.full_like(start[..., :1], index / steps)
        point, hit = boundary.step(point, field(point, time) / steps)
        hits.append(hit)
    return boundary.finish(point), torch.stack(hits).float().mean()


def flow_matching_loss(field: Field, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
    """Mean squared error to the straight path from `start` to `end` [batch, dim] at `time` [batch, 1]."""
    point = (1 - time) * start + time * end
    return (field(point, time) - (end - start)).square().mean()
