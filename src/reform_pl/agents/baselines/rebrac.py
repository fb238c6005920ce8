"""ReBRAC (Tarasov et al., 2023): TD3, with the actor and the critics' target both penalised for leaving the data."""

from typing import Any

import torch
from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, Scalars, td_loss, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.models import MLP, given, q_values
from reform_pl.utils.options import ReBRACOptions


class ReBRAC(ActorCritic):
    Options = ReBRACOptions
    options: ReBRACOptions
    uses_next_actions = True

    def build(self) -> None:
        self.build_critics()
        shape = (self.observation_shape, 0, self.options.hidden_dims, self.action_dim)
        self.actor, self.target_actor = MLP(*shape), MLP(*shape)
        with torch.no_grad():  # So that tanh begins far from saturation.
            self.actor.get_parameter(f"layers.{len(self.options.hidden_dims)}.weight").mul_(0.1)
        self.track(self.target_actor, self.actor)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        actions = given(self.actor, observations, repeats=repeats)().tanh()
        return self.perturbed(actions, noise) if self.explores else actions

    def perturbed(self, actions: Tensor, noise: Tensor) -> Tensor:
        most = self.options.actor_noise_clip
        return (actions + (self.options.actor_noise * noise).clamp(-most, most)).clamp(-1, 1)

    def updates_actor(self, step: Any) -> Any:
        return (step + 1) % self.options.actor_freq == 0

    def target_rate(self, step: int) -> float:
        return self.options.tau * self.updates_actor(step)

    def draw(self, size: int, rng: Generator) -> Draws:
        return {"next_noise": self.draw_policy_noise(size, rng), **self.draw_for_critics(size, rng)}

    def critic_loss(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        assert batch.next_actions is not None
        following = self.perturbed(given(self.target_actor, batch.next_observations)().tanh(), draws["next_noise"])
        penalty = self.options.alpha_critic * (following - batch.next_actions).square().sum(-1)
        next_value = self.target_value(batch.next_observations, following) - penalty
        q = q_values(self.critic, batch.observations, batch.actions)
        return td_loss(q, batch, next_value, self.options.discount)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms, statistics = self.critic_terms(batch.for_critics, draws)
        actions = given(self.actor, batch.observations)().tanh()
        q = q_values(self.critic, batch.observations, actions, frozen=True).amin(0)
        # Between the actor's updates its gradient is zero, and Adam's momentum still moves it, as in FQL's release.
        is_due = self.updates_actor(draws["step"])
        terms["q"] = is_due * -q.mean() / q.detach().abs().mean()
        terms["bc"] = is_due * (actions - batch.actions).square().sum(-1).mean()
        return Losses(weighted_sum(terms, bc=self.options.alpha_actor), terms, statistics)
