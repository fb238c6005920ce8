"""ReFORM (Zhang et al., ICLR 2026): clone the data with a flow from a ball, then steer the noise within that ball."""

import math

import torch
from torch import Generator, Tensor

from reform_pl.agents.base import Agent, Draws, Losses
from reform_pl.agents.terms import draw_for_cloning, td_loss, value_seeking_loss
from reform_pl.data.batch import Batch
from reform_pl.flows.boundaries import Reflect
from reform_pl.flows.flow import Flow
from reform_pl.flows.sources import Ball
from reform_pl.networks.critic import Aggregate, Critic, aggregate
from reform_pl.networks.mlp import MLP
from reform_pl.validation import NonNegative, Positive, Size, Sizes


class ReFORM(Agent):
    class Options(Agent.Options):
        q_agg: Aggregate = "mean"
        q_loss_coef: NonNegative = 0.1
        normalize_q_loss: bool = False
        radius_scale: Positive = 1.0
        generator_dims: Sizes | None = None
        generator_steps: Size | None = None

    options: Options

    def build(self) -> None:
        options, shape, dim = self.options, self.observation_shape, self.action_dim
        radius = options.radius_scale * math.sqrt(dim)
        self.source = Ball(radius)
        self.critic = Critic(shape, dim, options.hidden_dims)
        self.target_critic = Critic(shape, dim, options.hidden_dims)
        self.track(self.target_critic, self.critic)
        self.bc_flow = Flow(shape, dim, options.hidden_dims, options.flow_steps)
        self.one_step = MLP(shape, dim, options.hidden_dims, dim)
        self.noise_generator = Flow(
            shape,
            dim,
            options.generator_dims or options.hidden_dims,
            options.generator_steps or options.flow_steps,
            Reflect(radius),
        )

    def draw_noise(self, size: int, rng: Generator) -> Tensor:
        return self.source.sample((size, self.action_dim), rng)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        steered, _ = self.noise_generator(observations, noise)
        return self.decode(observations, steered)

    def decode(self, observations: Tensor, noise: Tensor) -> Tensor:
        """The cloned action for `noise` [batch, action_dim]. No gradient reaches the cloning networks."""
        return self.one_step(observations, noise, frozen=True).clamp(-1, 1)

    def draw(self, size: int, rng: Generator) -> Draws:
        shape = (size, self.action_dim)
        return {
            "next_noise": self.draw_noise(size, rng),
            "policy_noise": self.draw_noise(size, rng),
            "distill_noise": self.source.sample(shape, rng),
            **draw_for_cloning(self.source, shape, rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        critic, q_statistics = self.critic_loss(batch, draws["next_noise"])
        bc_flow = self.bc_flow.matching_loss(batch.observations, draws["bc_noise"], batch.actions, draws["bc_time"])
        distill = self.distill_loss(batch.observations, draws["distill_noise"])
        q, noise_statistics = self.q_loss(batch.observations, draws["policy_noise"])
        return Losses(
            total=critic + bc_flow + distill + self.options.q_loss_coef * q,
            terms={"critic": critic, "bc_flow": bc_flow, "distill": distill, "q": q},
            statistics=q_statistics | noise_statistics,
        )

    def critic_loss(self, batch: Batch, noise: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        with torch.no_grad():
            next_q = self.target_critic(batch.next_observations, self.act(batch.next_observations, noise))
        q = self.critic(batch.observations, batch.actions)
        return td_loss(q, batch, aggregate(next_q, self.options.q_agg), self.options.discount)

    def distill_loss(self, observations: Tensor, noise: Tensor) -> Tensor:
        with torch.no_grad():
            target, _ = self.bc_flow(observations, noise)
        return (self.one_step(observations, noise) - target.clamp(-1, 1)).square().mean()

    def q_loss(self, observations: Tensor, noise: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The paper's L_NG. It trains the noise generator alone."""
        steered, reflected_share = self.noise_generator(observations, noise)
        q = self.critic(observations, self.decode(observations, steered), frozen=True)
        statistics = {"noise/reflected_share": reflected_share, "noise/radius": steered.detach().norm(dim=-1).mean()}
        return value_seeking_loss(q, self.options.normalize_q_loss), statistics
