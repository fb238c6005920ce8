"""Implicit flow Q-learning (Park et al., 2025): IQL's values, and the best of several cloned actions."""

from typing import Annotated

from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.base import ADDED, Draws, Losses
from reform_pl.agents.terms import weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.flows.sources import SourceName, make_source
from reform_pl.networks.critic import Aggregate, aggregate
from reform_pl.support.validation import InnerShare, Size


class IFQL(ActorCritic):
    class Options(ActorCritic.Options):
        q_agg: Annotated[Aggregate, ADDED] = "min"
        expectile: InnerShare = 0.9
        candidates: Size = 32
        source: Annotated[SourceName, ADDED] = "gaussian"
        guide: Annotated[bool, ADDED] = False

    options: Options

    def build(self) -> None:
        self.is_guided = self.options.guide
        super().build()
        self.noise_source = make_source(self.options.source, self.action_dim**0.5, self.action_dim)

    def choose_among(self, candidates: int) -> None:
        self.noise_shape = (candidates, self.action_dim)

    def rank(self, values: Tensor) -> Tensor:
        return aggregate(values, self.options.q_agg)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.draw_shared(self.noise_source, size, rng)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms, statistics = self.shared_terms(batch, draws)
        return Losses(weighted_sum(terms), terms, statistics)
