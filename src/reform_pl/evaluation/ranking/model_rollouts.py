"""Episodes that are played in the models."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from reform_pl.agents import Agent
from reform_pl.evaluation.chunks import Chunks
from reform_pl.evaluation.ranking.models import MEMBERS, Models
from reform_pl.utils.streams import StepStream


class Outcomes(NamedTuple):
    returns: np.ndarray  # [episodes]
    left_support: np.ndarray  # [episodes], bool


@dataclass(frozen=True)
class ModelRollouts:
    """The same trial for every policy: the same starts, the same member for each start, and the same noise."""

    models: Models
    starts: Tensor  # [episodes, n]
    horizon: int
    most_disagreement: float
    seed: int

    def worst_return(self, steps: int) -> float:
        """With this many steps to go. Where all rewards are gains, the worst is an end at once."""
        worst = float(self.models.reward_range[0])
        return worst if worst > 0 and self.models.can_end else worst * steps

    def forfeit(self) -> Outcomes:
        return Outcomes(np.full(len(self.starts), self.worst_return(self.horizon)), np.ones(len(self.starts), bool))

    @torch.no_grad()
    def play(self, agent: Agent) -> Outcomes:
        episodes, noise = len(self.starts), StepStream(self.seed, "imagined noise", torch.device("cpu"))
        returns, left_support = torch.zeros(episodes, dtype=torch.float64), torch.zeros(episodes, dtype=torch.bool)
        playing, observations = torch.arange(episodes), self.starts
        chunks = Chunks(episodes, agent.options.played, agent.action_dim // agent.options.chunk)

        def ask(_: np.ndarray) -> np.ndarray:
            return agent(observations, agent.draw_noise(episodes, noise.at(step))[playing]).numpy()

        for step in range(self.horizon):
            predicted = self.models(observations, torch.as_tensor(chunks.next_actions(playing.numpy(), ask)))
            observations, rewards, masks = (
                part[playing % MEMBERS, torch.arange(len(playing))] for part in predicted[:3]
            )
            known = predicted.disagreement <= self.most_disagreement  # Not so for NaN.
            returns[playing] += torch.where(known, rewards, self.worst_return(self.horizon - step))
            left_support[playing] = ~known
            going_on = known & (masks > 0.5)
            playing, observations = playing[going_on], observations[going_on]
            if not len(playing):
                break
        return Outcomes(returns.numpy(), left_support.numpy())
