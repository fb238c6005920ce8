"""Flow Q-learning (Park et al., 2025): a one-step policy that seeks value while tied to a BC flow."""

from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, distill_loss, value_seeking_loss, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.models import MLP, Gaussian, given, q_values
from reform_pl.utils.options import FQLOptions


class FQL(ActorCritic):
    Options = FQLOptions
    options: FQLOptions

    def build(self) -> None:
        super().build()
        self.one_step = MLP(self.observation_shape, self.action_dim, self.options.hidden_dims, self.action_dim)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        return given(self.one_step, observations, repeats=repeats)(noise).clamp(-1, 1)

    def draw(self, size: int, rng: Generator) -> Draws:
        return {
            "next_noise": self.draw_policy_noise(size, rng),
            "distill_noise": self.draw_policy_noise(size, rng),
            **self.draw_shared(Gaussian(), size, rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations, noise = batch.observations, draws["distill_noise"]
        terms, statistics = self.shared_terms(batch, draws)
        actions = given(self.one_step, observations)(noise)
        terms["distill"] = distill_loss(actions, self.bc_flow, observations, noise)
        values = q_values(self.critic, observations, actions.clamp(-1, 1), frozen=True)
        terms["q"] = value_seeking_loss(values, self.options.normalize_q_loss)
        return Losses(weighted_sum(terms, distill=self.options.alpha), terms, statistics)
