"""Noise generators that take one pass of a network, where a `Flow` takes many.

They are called like a flow: (observations, draw [batch, dim]) -> (noise [batch, dim], fraction of reflected steps).
"""

import math

from torch import Tensor, nn
from torch.nn import functional

from reform_pl.models.flows.boundaries import Boundary
from reform_pl.models.flows.flow import Flow
from reform_pl.models.mlp import MLP
from reform_pl.utils.options import GeneratorName


class GaussianHead(nn.Module):
    def __init__(self, observation_shape: tuple[int, ...], dim: int, hidden_dims: tuple[int, ...]) -> None:
        super().__init__()
        self.network = MLP(observation_shape, 0, hidden_dims, 2 * dim)

    def forward(self, observations: Tensor, draw: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """A standard normal `draw` [batch * repeats, dim] -> a sample of that shape, and each row's log-density."""
        mean, log_std = self.network.given(observations, repeats=repeats)().chunk(2, dim=-1)
        log_std = log_std.clamp(-20, 2)
        log_density = -(0.5 * draw.square() + log_std + 0.5 * math.log(2 * math.pi)).sum(-1)
        return mean + log_std.exp() * draw, log_density


def tanh_squash(sample: Tensor, log_density: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    """bound * tanh(sample) [batch, dim], and its log-density [batch]."""
    # log(1 - tanh(x)^2), in a form that survives large x.
    log_slope = 2 * (math.log(2) - sample - functional.softplus(-2 * sample))
    return bound * sample.tanh(), log_density - (log_slope + math.log(bound)).sum(-1)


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


def make_generator(
    name: GeneratorName, shape: tuple[int, ...], dim: int, hidden_dims: tuple[int, ...], steps: int, boundary: Boundary
) -> nn.Module:
    if name == "flow":
        return Flow(shape, dim, hidden_dims, steps, boundary)
    return {"mlp": PointGenerator, "gaussian": GaussianGenerator}[name](shape, dim, hidden_dims, boundary)
