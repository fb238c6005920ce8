"""A velocity field conditioned on the observation, with the way it is integrated."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from reform_pl.models.flows.boundaries import Boundary, Reflect
from reform_pl.models.kernels.ops import Euler, Pull, can_fuse
from reform_pl.models.mlp import MLP
from reform_pl.models.networks import given, pullback

# (points [batch, dim], times [batch, 1]) -> velocities [batch, dim]
Field = Callable[[Tensor, Tensor], Tensor]


def integrate(field: Field, start: Tensor, steps: int, boundary: Boundary) -> tuple[Tensor, Tensor]:
    """Euler's method from `start` [batch, dim]: the end points, and the fraction of steps that met the boundary."""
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


class Flow(nn.Module):
    """With `predicts_end`, the network names where the path will end, and the velocity is whatever arrives there on
    time. It then need not carry the noise through its layers to take it off again."""

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        dim: int,
        hidden_dims: tuple[int, ...],
        steps: int,
        boundary: Boundary | None = None,
        *,
        predicts_end: bool = False,
    ) -> None:
        super().__init__()
        self.field: Any = MLP(observation_shape, dim + 1, hidden_dims, dim)
        self.steps = steps
        self.boundary = boundary or Boundary()
        self.predicts_end = predicts_end

    def forward(self, observations: Tensor, start: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """Carry `start` [batch * repeats, dim] to time 1: the end points, and the fraction of steps at the boundary."""
        return self._integrate(observations, start, False, repeats)

    def actions(self, observations: Tensor, noise: Tensor, *, repeats: int = 1) -> Tensor:
        """The end points for `noise` [batch * repeats, dim], clipped to [-1, 1]. Gradients reach `noise` alone."""
        return self._integrate(observations, noise, True, repeats)[0].clamp(-1, 1)

    def pullback(self, observations: Tensor, start: Tensor) -> tuple[Tensor, Pull]:
        """The end points, and what carries a gradient at them back to `start`. No weight gets a gradient."""
        if euler := self._on_kernel(observations):
            return self.field.fused_pullback(observations, start, euler)
        velocity = self.velocity(observations, frozen=True)
        return pullback(lambda point: integrate(velocity, point, self.steps, self.boundary)[0], start)

    def matching_loss(self, observations: Tensor, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        """The loss that teaches the flow to carry `start` to `end` (both [batch, dim]); `time` is [batch, 1]."""
        if self.predicts_end:  # Only at the times that Euler's method visits: towards 1 the velocity has no bound.
            time = (time * self.steps).floor().clamp_max(self.steps - 1) / self.steps
        return flow_matching_loss(self.velocity(observations), start, end, time)

    def velocity(self, observations: Tensor, *, frozen: bool = False, repeats: int = 1) -> Field:
        """As a function of points [batch * repeats, dim] and times [batch * repeats, 1]."""
        network = given(self.field, observations, frozen=frozen, repeats=repeats)
        return (lambda point, time: (network(point, time) - point) / (1 - time)) if self.predicts_end else network

    def velocity_pullback(self, observations: Tensor, point: Tensor, time: Tensor) -> Pull:
        """What multiplies a vector [batch, dim] by the velocity's Jacobian in `point`. No weight gets a gradient."""
        if type(self.field) is MLP and not self.predicts_end:
            pull = self.field.pullback(observations, torch.cat([point, time], -1))[1]
            return lambda vector: pull(vector)[:, :-1]
        velocity = self.velocity(observations, frozen=True)
        return pullback(lambda moved: velocity(moved, time), point)[1]

    def _on_kernel(self, observations: Tensor) -> Euler | None:
        """The kernel knows two boundary rules. With any other it still serves each step's pass of the field."""
        if type(self.boundary) in (Boundary, Reflect) and type(self.field) is MLP and can_fuse(observations):
            return Euler(self.steps, getattr(self.boundary, "radius", 0.0), self.predicts_end)
        return None

    def _integrate(self, observations: Tensor, start: Tensor, frozen: bool, repeats: int) -> tuple[Tensor, Tensor]:
        if euler := self._on_kernel(observations):
            return self.field.fused_flow(observations, start, euler, frozen=frozen, repeats=repeats)
        return integrate(self.velocity(observations, frozen=frozen, repeats=repeats), start, self.steps, self.boundary)
