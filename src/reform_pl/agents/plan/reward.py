"""The task's reward as a function of the world."""

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor, nn

from reform_pl.agents.plan.world import Waves, World
from reform_pl.models.mlp import MLP

_WIDTHS = (64, 64)
_SHARPEST, _SHARPEST_WHILE_ROAMING = 8, 30  # In radians for each deviation.
_PRICE_OF_JOINT = 0.2
_LEVELS, _AROUND_A_CHANGE = 20, 15


def telling_steps(rewards: np.ndarray) -> np.ndarray:
    """[N]: how often to draw each step. A third goes to all alike, a third to rare rewards, and a third to changes."""
    levels = (_LEVELS * (rewards - rewards.min()) / (np.ptp(rewards) or 1)).round().astype(int)
    rarity = np.bincount(levels)[levels] ** -0.5
    change = uniform_filter1d(abs(np.diff(rewards, append=rewards[-1])).astype(float), _AROUND_A_CHANGE).clip(min=0)
    return 1 + rarity / rarity.mean() + change / (change.mean() or 1)


class Reward(nn.Module):
    """A sum over the parts, so that it also holds where the log never has them all in place at once. A joint term adds
    what no such sum can give."""

    def __init__(self, world: World) -> None:
        super().__init__()
        self.sizes = world.sizes
        highest = _SHARPEST_WHILE_ROAMING if world.roams else _SHARPEST
        self.waves = nn.ModuleList(each := [Waves(size, 8 * size, highest) for size in world.sizes])
        self.of_parts = nn.ModuleList(MLP((waves.width,), 0, _WIDTHS, 1) for waves in each)
        self.joint = MLP((world.size,), 0, _WIDTHS, 1) if len(world.sizes) > 1 else None

    def forward(self, world: Tensor) -> Tensor:
        """[batch, entries] -> [batch]"""
        return self._terms(world).sum(-1)

    def _terms(self, world: Tensor) -> Tensor:
        each = zip(self.of_parts, self.waves, world.split(self.sizes, -1), strict=True)
        terms = [network(waves(values)) for network, waves, values in each]
        return torch.cat([*terms, self.joint(world)] if self.joint else terms, -1)

    def loss(self, world: Tensor, rewards: Tensor) -> Tensor:
        terms = self._terms(world)
        error = (terms.sum(-1) - rewards).square().mean()
        return error + _PRICE_OF_JOINT * terms[:, -1].abs().mean() if self.joint else error
