"""The critic of every algorithm that bootstraps from its own policy."""

import torch
from torch import Tensor

from reform_pl.agents.base import Agent
from reform_pl.agents.terms import td_loss
from reform_pl.data.batch import Batch
from reform_pl.flows.flow import Flow
from reform_pl.networks.critic import Aggregate, Critic, aggregate


class ActorCritic(Agent):
    """Twin critics, their target and a cloning flow. A subclass adds the policy."""

    class Options(Agent.Options):
        q_agg: Aggregate = "mean"

    options: Options

    def build(self) -> None:
        options, shape, dim = self.options, self.observation_shape, self.action_dim
        self.critic = Critic(shape, dim, options.hidden_dims)
        self.target_critic = Critic(shape, dim, options.hidden_dims)
        self.track(self.target_critic, self.critic)
        self.bc_flow = Flow(shape, dim, options.hidden_dims, options.flow_steps)

    def critic_loss(self, batch: Batch, noise: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The TD loss, with the next action that `noise` gives, and statistics of Q."""
        with torch.no_grad():
            next_q = self.target_critic(batch.next_observations, self.act(batch.next_observations, noise))
        q = self.critic(batch.observations, batch.actions)
        return td_loss(q, batch, aggregate(next_q, self.options.q_agg), self.options.discount)
