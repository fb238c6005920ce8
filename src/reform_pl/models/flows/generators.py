"""Noise generators that take one pass of a network, where a `Flow` takes many.

They are called like a flow: (observations, draw [batch, dim]) -> (noise [batch, dim], share of reflected steps).
"""

from typing import Literal

from torch import Tensor, nn

from reform_pl.models.flows.boundaries import Boundary
from reform_pl.models.flows.flow import Flow
from reform_pl.models.gaussian import GaussianHead
from reform_pl.models.mlp import MLP


class PointGenerator(nn.Module):
    """One noise for each observation; the draw is ignored."""

    def __init__(self, observation_shape: tuple[int, ...], dim: int, hidden_dims: tuple[int, ...], boundary: Boundary):
        super().__init__()
        self.network = MLP(observation_shape, 0, hidden_dims, dim)
        self.boundary = boundary

    def forward(self, observations: Tensor, draw: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        return self.boundary.finish(self.network.given(observations, repeats=repeats)()), draw.new_zeros(())


class GaussianGenerator(nn.Module):
    """One Gaussian for each observation; the draw is standard normal."""

    def __init__(self, observation_shape: tuple[int, ...], dim: int, hidden_dims: tuple[int, ...], boundary: Boundary):
        super().__init__()
        self.gaussian = GaussianHead(observation_shape, dim, hidden_dims)
        self.boundary = boundary

    def forward(self, observations: Tensor, draw: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        sample, _ = self.gaussian(observations, draw, repeats)
        return self.boundary.finish(sample), draw.new_zeros(())


GeneratorName = Literal["flow", "mlp", "gaussian"]


def make_generator(
    name: GeneratorName,
    observation_shape: tuple[int, ...],
    dim: int,
    hidden_dims: tuple[int, ...],
    steps: int,
    boundary: Boundary,
) -> nn.Module:
    if name == "flow":
        return Flow(observation_shape, dim, hidden_dims, steps, boundary)
    one_pass = {"mlp": PointGenerator, "gaussian": GaussianGenerator}
    return one_pass[name](observation_shape, dim, hidden_dims, boundary)
