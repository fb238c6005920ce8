"""Twin action-value networks."""

from typing import Literal

from torch import Tensor, nn

from reform_pl.networks.mlp import MLP

Aggregate = Literal["mean", "min"]


class Critic(nn.Module):
    """Two Q networks, stacked so that each layer of both is one matrix product."""

    def __init__(self, observation_shape: tuple[int, ...], action_dim: int, hidden_dims: tuple[int, ...]) -> None:
        super().__init__()
        self.twins = MLP(observation_shape, action_dim, hidden_dims, 1, layer_norm=True, ensemble=(2,))

    def forward(self, observations: Tensor, actions: Tensor, *, frozen: bool = False, repeats: int = 1) -> Tensor:
        """observations [batch, ...] and actions [batch * repeats, action_dim] -> values [2, batch * repeats]"""
        return self.twins.given(observations, frozen=frozen, repeats=repeats)(actions).squeeze(-1)


def aggregate(values: Tensor, how: Aggregate) -> Tensor:
    """[2, batch] -> [batch]"""
    return values.amin(0) if how == "min" else values.mean(0)
