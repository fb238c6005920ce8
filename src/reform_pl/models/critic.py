"""An ensemble of action-value networks."""

from typing import Literal

from torch import Tensor, nn

from reform_pl.models.mlp import MLP

Aggregate = Literal["mean", "min"]


class Critic(nn.Module):
    """Q networks, stacked so that each layer of all is one matrix product."""

    def __init__(
        self, observation_shape: tuple[int, ...], action_dim: int, hidden_dims: tuple[int, ...], members: int = 2
    ) -> None:
        super().__init__()
        self.twins = MLP(observation_shape, action_dim, hidden_dims, 1, layer_norm=True, ensemble=(members,))

    def forward(self, observations: Tensor, actions: Tensor, *, frozen: bool = False, repeats: int = 1) -> Tensor:
        """observations [batch, ...] and actions [batch * repeats, action_dim] -> values [members, batch * repeats]"""
        return self.twins.given(observations, frozen=frozen, repeats=repeats)(actions).squeeze(-1)


def aggregate(values: Tensor, how: Aggregate, pessimism: float = 0.0) -> Tensor:
    """[members, batch] -> [batch], less `pessimism` times the members' deviation."""
    value = values.amin(0) if how == "min" else values.mean(0)
    return value - pessimism * values.std(0, correction=0) if pessimism else value
