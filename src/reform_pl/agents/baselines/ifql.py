"""Implicit flow Q-learning (Park et al., 2025): IQL's values, and the best of several BC actions."""

from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws
from reform_pl.models import Stage, aggregate, make_source
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import IFQLOptions


class IFQL(ActorCritic):
    Options = IFQLOptions
    options: IFQLOptions

    def build(self) -> None:
        super().build()
        self.values_are_returns = self.options.expectile is not None
        self.noise_source = make_source(self.options.source, self.action_dim**0.5, self.action_dim)

    def stages(self) -> list[Stage]:
        if not self.values_are_returns:
            raise UserError("Without algo.expectile IFQL can act, but not learn. init=RUN starts anew from its flow.")
        return super().stages()

    def choose_among(self, candidates: int) -> None:
        self.noise_shape = (candidates, self.action_dim)

    def rank(self, values: Tensor) -> Tensor:
        return aggregate(values, self.options.q_agg)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.draw_shared(self.noise_source, size, rng)
