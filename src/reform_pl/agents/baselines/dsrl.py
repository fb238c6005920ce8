"""Diffusion steering (Wagenmaker et al., 2025) as the ReFORM paper ran it: soft actor-critic over a flow's noise.

The original DSRL-NA also learns a critic over noise. This one does not: it differentiates through the flow.
"""

import torch
from torch import Generator, Tensor, nn

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, soft_actor_terms, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.models import Gaussian, q_values
from reform_pl.models.flows.generators import GaussianHead, tanh_squash
from reform_pl.utils.options import DSRLOptions


class DSRL(ActorCritic):
    Options = DSRLOptions
    options: DSRLOptions

    def build(self) -> None:
        super().build()
        self.noise_generator = GaussianHead(self.observation_shape, self.action_dim, self.options.hidden_dims)
        self.log_temperature = nn.Parameter(torch.zeros(()))
        given = self.options.target_entropy
        self.target_entropy = -self.action_dim / 2 if given is None else given

    def steer(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """Standard normal `noise` [batch * repeats, action_dim] -> the flow's start, and its log-density."""
        sample, log_density = self.noise_generator(observations, noise, repeats)
        return tanh_squash(sample, log_density, self.options.noise_bound)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        return super().propose(observations, self.steer(observations, noise, repeats)[0], repeats)

    def draw(self, size: int, rng: Generator) -> Draws:
        return {
            "next_noise": self.draw_policy_noise(size, rng),
            "policy_noise": self.draw_policy_noise(size, rng),
            **self.draw_shared(Gaussian(), size, rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations = batch.observations
        terms, statistics = self.shared_terms(batch, draws)

        steered, log_density = self.steer(observations, draws["policy_noise"])
        q = q_values(self.critic, observations, self.bc_flow.actions(observations, steered), frozen=True).mean(0)
        actor, of_noise = soft_actor_terms(q, log_density, self.log_temperature, self.target_entropy)
        return Losses(weighted_sum(terms | actor), terms | actor, statistics | of_noise)
