"""Hindsight relabelling: a logged state is taken for the goal that a step was after."""

import math

import torch
from torch import Generator, Tensor

from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.data.transitions import Transitions

# The mixture of OGBench's baselines (Park et al., 2025). The other half are later states of the step's episode.
_PRESENT, _ANY = 0.2, 0.3


class Hindsight:
    def __init__(self, data: Transitions, states: Tensor, device: torch.device, spec: BatchSpec) -> None:
        self.states, self.steps, self.discount = states, spec.steps, spec.discount
        self.state_index = torch.as_tensor(data.state_index, device=device)
        self.steps_left = torch.as_tensor(data.steps_left(), device=device)
        # A critic must also see goals that a step does not lead to. Behaviour cloning would only be misled by them.
        self.for_critics = spec.uses_rewards

    def relabelled(self, batch: Batch, rows: Tensor, rng: Generator) -> Batch:
        """`batch`, of these `rows`, with a goal after each observation: [batch, 2 * n].

        Each step costs 1 until the goal's own row, after which nothing follows.
        """
        now, left = self.state_index[rows], self.steps_left[rows]
        goal = self._draw(now, left, rng)
        steps, offsets = goal - now, torch.arange(self.steps, device=rows.device)
        is_reached = (steps >= 0) & (steps < left.clamp_max(self.steps))
        cost = ((offsets < steps[:, None]) * self.discount**offsets).sum(1)
        goals = self.states[goal.to(self.states.device)].to(rows.device)
        return batch._replace(
            observations=torch.cat([batch.observations, goals], -1),
            rewards=torch.where(is_reached, -cost, batch.rewards),
            masks=batch.masks * ~is_reached,
            next_observations=torch.cat([batch.next_observations, goals], -1),
        )

    def _draw(self, now: Tensor, left: Tensor, rng: Generator) -> Tensor:
        """[batch]: rows of the states."""
        kind, chance = torch.rand((2, len(now)), generator=rng, device=rng.device)
        is_geometric = self.for_critics and 0 < self.discount < 1
        ahead = (-chance).log1p() / math.log(self.discount) if is_geometric else chance * left
        later = now + (1 + ahead.long()).minimum(left)
        if not self.for_critics:
            return later
        anywhere = self.state_index[torch.randint(len(self.state_index), now.shape, generator=rng, device=rng.device)]
        return torch.where(kind < _PRESENT, now, torch.where(kind < _PRESENT + _ANY, anywhere, later))
