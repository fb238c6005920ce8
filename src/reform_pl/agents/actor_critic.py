"""What algorithms with critics share: learning values, and acting with the best of several samples."""

from typing import Any, ClassVar

import torch
from torch import Generator, Tensor, nn

from reform_pl.agents.base import Agent
from reform_pl.agents.losses import Draws, Losses, Scalars, draw_for_bc, td_loss, weighted_sum
from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.models import MLP, Critic, Flow, Source, aggregate, given, q_values
from reform_pl.models.codes import CodeCritic, PlaceValue
from reform_pl.utils.options import ActorCriticOptions


class ActorCritic(Agent):
    """Critics, their target and a BC flow. The policy is that flow, until a subclass says what to `propose`."""

    Options: ClassVar[Any] = ActorCriticOptions
    options: ActorCriticOptions
    critic_noise_scale = 1.0  # Online fine-tuning lowers it. It acts on the draws, so nothing is compiled again.

    def build(self) -> None:
        self.build_critics()
        self.bc_flow: Flow = self.options.bc_flow(self.observation_shape, self.action_dim)

    def build_critics(self) -> None:
        options, shape = self.options, self.observation_shape
        widths = options.critic_dims or options.hidden_dims
        self.critic, self.target_critic = self.make_critic(), self.make_critic()
        self.track(self.target_critic, self.critic)
        if options.expectile:
            self.value: nn.Module = (
                PlaceValue(len(self.skills.entries), widths)
                if self.skills
                else MLP(shape, 0, widths, 1, layer_norm=True)
            )
        self.choose_among(options.candidates)

    def make_critic(self) -> nn.Module:
        """Any module that takes observations and actions, and gives [critics, batch]."""
        widths = self.options.critic_dims or self.options.hidden_dims
        if self.skills:
            return CodeCritic(self.skills.codes, len(self.skills.entries), widths, self.options.critics)
        return Critic(self.observation_shape, self.action_dim, widths, self.options.critics)

    @property
    def batch_spec(self) -> BatchSpec:
        return super().batch_spec._replace(n_step=self.options.n_step)

    def choose_among(self, candidates: int) -> None:
        """From now on, act with the best of this many samples. Training is not affected."""
        self.noise_shape = (candidates, self.action_dim) if candidates > 1 else (self.action_dim,)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        """observations [batch, ...] and noise [batch * repeats, action_dim] -> a sample of the policy for each row."""
        return self.bc_flow.actions(observations, noise, repeats=repeats)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        """With `noise` [batch, candidates, action_dim], the candidate that the critics rank first."""
        if noise.ndim == 2:
            return self.propose(observations, noise)
        return self.best_of(
            observations, self.propose(observations, noise.flatten(0, 1), noise.shape[1]), noise.shape[1]
        )

    def best_of(self, observations: Tensor, actions: Tensor, count: int) -> Tensor:
        """actions [batch * count, action_dim] -> [batch, action_dim]"""
        best = self.rank(q_values(self.critic, observations, actions, repeats=count)).view(-1, count).argmax(1)
        candidates = actions.unflatten(0, (-1, count))
        return candidates.gather(1, best[:, None, None].expand(-1, 1, self.action_dim)).squeeze(1)

    def rank(self, values: Tensor) -> Tensor:
        """[critics, n] -> [n]"""
        return values.mean(0)

    def draw_policy_noise(self, size: int, rng: Generator) -> Tensor:
        """For one sample of the policy in each row, however many candidates it acts with."""
        return self.noise_source.sample((size, self.action_dim), rng)

    def draw_shared(self, source: Source, size: int, rng: Generator) -> Draws:
        """For `shared_terms`, beside "next_noise". `source` is the BC flow's."""
        return draw_for_bc(source, (size, self.action_dim), rng) | self.draw_for_critics(size, rng)

    def draw_for_critics(self, size: int, rng: Generator) -> Draws:
        if self.options.critic_noise and len(self.observation_shape) == 1:
            noise = torch.randn(size, *self.observation_shape, generator=rng, device=rng.device)
            return {"critic_noise": noise.mul_(self.critic_noise_scale)}
        return {}

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms, statistics = self.shared_terms(batch, draws)
        return Losses(weighted_sum(terms), terms, statistics)

    def shared_terms(self, batch: Batch, draws: Draws) -> tuple[Scalars, Scalars]:
        """The losses of the critics and the BC flow, and statistics of Q."""
        bc_flow = self.bc_flow.matching_loss(batch.observations, draws["bc_noise"], batch.actions, draws["bc_time"])
        terms, statistics = self.critic_terms(batch.for_critics, draws)
        return terms | {"bc_flow": bc_flow}, statistics

    def critic_terms(self, batch: Batch, draws: Draws) -> tuple[Scalars, Scalars]:
        if "critic_noise" in draws:
            # Over more steps the state moves further, so more noise still leaves the actions' effects apart.
            steps = self.options.skills or self.options.chunk
            noise = self.options.critic_noise * steps**0.5 * draws["critic_noise"]
            batch = batch._replace(observations=batch.observations + noise)
        if self.options.expectile:
            value = self.value_loss(batch, self.options.expectile)
            critic, statistics = self.in_sample_critic_loss(batch)
            return {"value": value, "critic": critic}, statistics
        critic, statistics = self.critic_loss(batch, draws)
        return {"critic": critic}, statistics

    def target_value(self, observations: Tensor, actions: Tensor) -> Tensor:
        """[batch]: what the target critics together make of `actions`."""
        return aggregate(
            q_values(self.target_critic, observations, actions), self.options.q_agg, self.options.pessimism
        )

    def next_actions(self, batch: Batch, draws: Draws) -> Tensor:
        return self.act(batch.next_observations, draws["next_noise"])

    def critic_loss(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        """The TD loss, with the policy's next action: equation 2 of the ReFORM paper."""
        with torch.no_grad():
            next_value = self.target_value(batch.next_observations, self.next_actions(batch, draws))
        return td_loss(
            q_values(self.critic, batch.observations, batch.actions), batch, next_value, self.options.discount
        )

    def value_loss(self, batch: Batch, expectile: float) -> Tensor:
        """IQL's (Kostrikov et al., 2022): a state is worth what the better of the data's own actions are."""
        advantage = self.target_value(batch.observations, batch.actions) - given(
            self.value, batch.observations
        )().squeeze(-1)
        return (torch.where(advantage >= 0, expectile, 1 - expectile) * advantage.square()).mean()

    def in_sample_critic_loss(self, batch: Batch) -> tuple[Tensor, Scalars]:
        next_value = given(self.value, batch.next_observations, frozen=True)().squeeze(-1)
        q = q_values(self.critic, batch.observations, batch.actions)
        mean, statistics = td_loss(q, batch, next_value, self.options.discount)
        return len(q) * mean, statistics  # IQL sums over its critics.
