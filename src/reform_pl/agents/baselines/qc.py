"""Q-chunking (Li et al., 2025): the best of several BC chunks, both to act with and in the TD target."""

from torch import Generator

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws
from reform_pl.models import make_source
from reform_pl.utils.options import QCOptions


class QC(ActorCritic):
    Options = QCOptions
    options: QCOptions

    def build(self) -> None:
        super().build()
        self.noise_source = make_source(self.options.source, self.action_dim**0.5, self.action_dim)

    def draw(self, size: int, rng: Generator) -> Draws:
        shape = (size, self.options.target_candidates or self.options.candidates, self.action_dim)
        return {"next_noise": self.noise_source.sample(shape, rng), **self.draw_shared(self.noise_source, size, rng)}
