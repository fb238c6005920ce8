"""Implicit flow Q-learning (Park et al., 2025): IQL's values, and the best of several BC actions."""

from typing import Any, Self

import torch
from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.baselines.guide import Guide, choose_guide, require_guidable
from reform_pl.agents.losses import Draws, Scalars, td_loss
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import Stage, aggregate, make_source, q_values
from reform_pl.utils.options import IFQLOptions


class IFQL(ActorCritic):
    Options = IFQLOptions
    options: IFQLOptions
    rules = ActorCritic.rules | {"guide": choose_guide}

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        agent = super().from_data(data, **options)
        if agent.options.guide:
            require_guidable(data)
            agent.preprocessor.reward_scale.fill_(1)  # The guide's rewards come standardised.
            agent.preprocessor.value_shift.fill_(0)
        return agent

    def build(self) -> None:
        # In a list, and so out of checkpoints: acting needs no guide.
        self._stages: list[Stage] = [Guide()] if self.options.guide else []
        self.values_are_returns = not self.options.guide
        super().build()
        self.noise_source = make_source(self.options.source, self.action_dim**0.5, self.action_dim)

    def stages(self) -> list[Stage]:
        return super().stages() + self._stages

    def choose_among(self, candidates: int) -> None:
        self.noise_shape = (candidates, self.action_dim)

    def rank(self, values: Tensor) -> Tensor:
        return aggregate(values, self.options.q_agg)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.draw_shared(self.noise_source, size, rng)

    def critic_terms(self, batch: Batch, draws: Draws) -> tuple[Scalars, Scalars]:
        if not self.options.guide:
            return super().critic_terms(batch, draws)
        # The guide's rewards are a step's whole worth, and smooth: there is nothing to back up, and no noise to add.
        q = q_values(self.critic, batch.observations, batch.actions)
        critic, statistics = td_loss(q, batch, torch.zeros_like(batch.rewards), discount=0)
        return {"critic": len(q) * critic}, statistics
