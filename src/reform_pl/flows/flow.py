"""A velocity field conditioned on the observation, with the way it is integrated."""

from torch import Tensor, nn

from reform_pl.flows.boundaries import Boundary, Reflect
from reform_pl.flows.euler import flow_matching_loss, integrate
from reform_pl.networks.fused.ops import can_fuse
from reform_pl.networks.mlp import MLP


class Flow(nn.Module):
    def __init__(
        self,
        observation_shape: tuple[int, ...],
        dim: int,
        hidden_dims: tuple[int, ...],
        steps: int,
        boundary: Boundary | None = None,
    ) -> None:
        super().__init__()
        self.field = MLP(observation_shape, dim + 1, hidden_dims, dim)
        self.steps = steps
        self.boundary = boundary or Boundary()

    def forward(self, observations: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        """Carry `start` [batch, dim] to time 1. Returns the end points and the share of steps that met the boundary."""
        return self._integrate(observations, start, frozen=False)

    def actions(self, observations: Tensor, noise: Tensor, *, repeats: int = 1) -> Tensor:
        """The end points for `noise` [batch * repeats, dim], clipped to [-1, 1]. Gradients reach `noise` alone."""
        return self._integrate(observations, noise, frozen=True, repeats=repeats)[0].clamp(-1, 1)

    def _integrate(self, observations: Tensor, start: Tensor, frozen: bool, repeats: int = 1) -> tuple[Tensor, Tensor]:
        # The kernel knows these two rules. With any other it still serves each step's pass of the field.
        if repeats == 1 and type(self.boundary) in (Boundary, Reflect) and can_fuse(observations):
            radius = getattr(self.boundary, "radius", 0.0)
            return self.field.fused_flow(observations, start, self.steps, radius, frozen=frozen)
        return integrate(
            self.field.given(observations, frozen=frozen, repeats=repeats), start, self.steps, self.boundary
        )

    def matching_loss(self, observations: Tensor, start: Tensor, end: Tensor, time: Tensor) -> Tensor:
        """The loss that teaches the flow to carry `start` to `end` (both [batch, dim]); `time` is [batch, 1]."""
        return flow_matching_loss(self.field.given(observations), start, end, time)
