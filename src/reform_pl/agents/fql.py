"""Flow Q-learning (Park et al., 2025): a one-step policy that seeks value while tied to a cloning flow."""

from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.base import Draws, Losses
from reform_pl.agents.terms import distill_loss, draw_for_cloning, value_seeking_loss
from reform_pl.data.batch import Batch
from reform_pl.flows.sources import Gaussian
from reform_pl.networks.mlp import MLP
from reform_pl.validation import NonNegative


class FQL(ActorCritic):
    class Options(ActorCritic.Options):
        alpha: NonNegative
        normalize_q_loss: bool = False

    options: Options

    def build(self) -> None:
        super().build()
        self.one_step = MLP(self.observation_shape, self.action_dim, self.options.hidden_dims, self.action_dim)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        return self.one_step(observations, noise).clamp(-1, 1)

    def draw(self, size: int, rng: Generator) -> Draws:
        return {
            "next_noise": self.draw_noise(size, rng),
            "distill_noise": self.draw_noise(size, rng),
            **draw_for_cloning(Gaussian(), (size, self.action_dim), rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations, noise = batch.observations, draws["distill_noise"]
        critic, statistics = self.critic_loss(batch, draws["next_noise"])
        bc_flow = self.bc_flow.matching_loss(observations, draws["bc_noise"], batch.actions, draws["bc_time"])
        actions = self.one_step(observations, noise)
        distill = distill_loss(actions, self.bc_flow, observations, noise)
        values = self.critic(observations, actions.clamp(-1, 1), frozen=True)
        q = value_seeking_loss(values, self.options.normalize_q_loss)
        return Losses(
            total=critic + bc_flow + self.options.alpha * distill + q,
            terms={"critic": critic, "bc_flow": bc_flow, "distill": distill, "q": q},
            statistics=statistics,
        )
