"""Implicit flow Q-learning (Park et al., 2025): IQL's values, and the best of several cloned actions."""

import torch
from pydantic import Field
from torch import Generator, Tensor

from reform_pl.agents.base import Agent, Draws, Losses
from reform_pl.agents.terms import draw_for_cloning, td_loss
from reform_pl.data.batch import Batch
from reform_pl.flows.flow import Flow
from reform_pl.flows.sources import Gaussian
from reform_pl.networks.critic import Critic
from reform_pl.networks.mlp import MLP
from reform_pl.validation import Size


class IFQL(Agent):
    class Options(Agent.Options):
        expectile: float = Field(0.9, gt=0, lt=1)
        candidates: Size = 32

    options: Options

    def build(self) -> None:
        options, shape, dim = self.options, self.observation_shape, self.action_dim
        self.noise_shape = (options.candidates, dim)
        self.critic = Critic(shape, dim, options.hidden_dims)
        self.target_critic = Critic(shape, dim, options.hidden_dims)
        self.track(self.target_critic, self.critic)
        self.value = MLP(shape, 0, options.hidden_dims, 1, layer_norm=True)
        self.bc_flow = Flow(shape, dim, options.hidden_dims, options.flow_steps)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`noise` is [batch, candidates, action_dim]."""
        count = self.options.candidates
        actions = self.bc_flow.actions(observations, noise.flatten(0, 1), repeats=count)
        best = self.critic(observations, actions, repeats=count).amin(0).view(-1, count).argmax(1)
        return actions.view_as(noise).gather(1, best[:, None, None].expand(-1, 1, self.action_dim)).squeeze(1)

    def draw(self, size: int, rng: Generator) -> Draws:
        return draw_for_cloning(Gaussian(), (size, self.action_dim), rng)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        value = self.value_loss(batch)
        critic, statistics = self.critic_loss(batch)
        bc_flow = self.bc_flow.matching_loss(batch.observations, draws["bc_noise"], batch.actions, draws["bc_time"])
        return Losses(value + critic + bc_flow, {"value": value, "critic": critic, "bc_flow": bc_flow}, statistics)

    def value_loss(self, batch: Batch) -> Tensor:
        q = self.target_critic(batch.observations, batch.actions).amin(0)
        advantage = q - self.value(batch.observations).squeeze(-1)
        weight = torch.where(advantage >= 0, self.options.expectile, 1 - self.options.expectile)
        return (weight * advantage.square()).mean()

    def critic_loss(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        next_value = self.value(batch.next_observations, frozen=True).squeeze(-1)
        q = self.critic(batch.observations, batch.actions)
        mean, statistics = td_loss(q, batch, next_value, self.options.discount)
        return len(q) * mean, statistics  # IFQL sums over its critics.
