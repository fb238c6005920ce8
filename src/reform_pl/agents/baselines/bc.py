"""Behaviour cloning with a flow: the data's own policy, with no use of rewards."""

from torch import Generator, Tensor

from reform_pl.agents.base import Agent
from reform_pl.agents.losses import Draws, Losses, draw_for_bc
from reform_pl.data.batch import Batch
from reform_pl.models import make_source
from reform_pl.utils.options import BCOptions


class BC(Agent):
    Options = BCOptions
    uses_rewards = False
    options: BCOptions

    def build(self) -> None:
        options, dim = self.options, self.action_dim
        self.noise_source = make_source(options.source, dim**0.5, dim)
        self.bc_flow = self.options.bc_flow(self.observation_shape, self.action_dim)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        return self.bc_flow.actions(observations, noise)

    def draw(self, size: int, rng: Generator) -> Draws:
        return draw_for_bc(self.noise_source, (size, self.action_dim), rng)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        bc_flow = self.bc_flow.matching_loss(batch.observations, draws["bc_noise"], batch.actions, draws["bc_time"])
        return Losses(total=bc_flow, terms={"bc_flow": bc_flow}, statistics={})
