"""A diagonal Gaussian that depends on the observation."""

import math

from torch import Tensor, nn
from torch.nn import functional

from reform_pl.models.mlp import MLP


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
