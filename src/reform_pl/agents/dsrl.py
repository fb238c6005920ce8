"""Diffusion steering (Wagenmaker et al., 2025) as the ReFORM paper ran it: soft actor-critic over a flow's noise.

The original DSRL-NA also learns a critic over noise. This one does not: it differentiates through the flow.
"""

import torch
from torch import Generator, Tensor, nn

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.base import Draws, Losses
from reform_pl.agents.terms import draw_for_cloning
from reform_pl.data.batch import Batch
from reform_pl.flows.sources import Gaussian
from reform_pl.networks.gaussian import GaussianHead, tanh_squash
from reform_pl.validation import Positive


class DSRL(ActorCritic):
    class Options(ActorCritic.Options):
        noise_bound: Positive
        target_entropy: float | None = None

    options: Options

    def build(self) -> None:
        super().build()
        self.noise_generator = GaussianHead(self.observation_shape, self.action_dim, self.options.hidden_dims)
        self.log_temperature = nn.Parameter(torch.zeros(()))
        given = self.options.target_entropy
        self.target_entropy = -self.action_dim / 2 if given is None else given

    def steer(self, observations: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Standard normal `noise` [batch, action_dim] -> the flow's start, and its log-density [batch]."""
        sample, log_density = self.noise_generator(observations, noise)
        return tanh_squash(sample, log_density, self.options.noise_bound)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        return self.bc_flow.actions(observations, self.steer(observations, noise)[0])

    def draw(self, size: int, rng: Generator) -> Draws:
        return {
            "next_noise": self.draw_noise(size, rng),
            "policy_noise": self.draw_noise(size, rng),
            **draw_for_cloning(Gaussian(), (size, self.action_dim), rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations = batch.observations
        critic, statistics = self.critic_loss(batch, draws["next_noise"])
        bc_flow = self.bc_flow.matching_loss(observations, draws["bc_noise"], batch.actions, draws["bc_time"])

        steered, log_density = self.steer(observations, draws["policy_noise"])
        q = self.critic(observations, self.bc_flow.actions(observations, steered), frozen=True).mean(0)
        weight, entropy = self.log_temperature.exp(), -log_density.detach().mean()
        noise = (weight.detach() * log_density - q).mean()
        temperature = weight * (entropy - self.target_entropy)
        return Losses(
            total=critic + bc_flow + noise + temperature,
            terms={"critic": critic, "bc_flow": bc_flow, "noise": noise, "temperature": temperature},
            statistics=statistics | {"noise/entropy": entropy, "noise/temperature": weight},
        )
