"""The parts' entries of an observation, and outcomes among them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from reform_pl.agents.plan.parts import Grouping
from reform_pl.agents.plan.settings import RESTING, ROAMING


class Outcome(NamedTuple):
    """One part comes to have new values."""

    part: Tensor  # [..., parts], one-hot
    goal: Tensor  # [..., entries]; only the part's own entries count


def bounded(observations: Tensor) -> Tensor:
    """To five deviations. Not by `clamp`: two of those on one tensor make the ONNX optimiser write a broken graph."""
    return nn.functional.hardtanh(observations, -5, 5)


class World(nn.Module):
    """A `world` is [..., entries]: the standardised values of all parts, one part after the other."""

    entries: Tensor  # [entries]: where each stands in an observation
    member: Tensor  # [parts, entries]: 1 where the entry is the part's

    def __init__(self, parts: Grouping, roams: bool) -> None:
        super().__init__()
        self.parts, self.roams, self.sizes = parts, roams, [len(part) for part in parts]
        self.size, self.settings = sum(self.sizes), ROAMING if roams else RESTING
        self.register_buffer("entries", torch.tensor([entry for part in parts for entry in part]), persistent=False)
        self.register_buffer("member", torch.block_diag(*map(torch.ones, self.sizes)), persistent=False)

    def forward(self, observations: Tensor) -> Tensor:
        """[..., n] -> [..., entries]"""
        return observations.index_select(-1, self.entries)

    def mask(self, part: Tensor) -> Tensor:
        """[..., parts] -> [..., entries]"""
        return (part[..., None] * self.member).sum(-2)

    def change(self, world: Tensor, outcome: Outcome) -> Tensor:
        """[..., entries], and 0 for every other part."""
        return (outcome.goal - world) * self.mask(outcome.part)


class Waves(nn.Module):
    """Random Fourier features, with which a small network can learn a small region or a thin wall."""

    frequencies: Tensor

    def __init__(self, inputs: int, count: int, highest: float) -> None:
        super().__init__()
        directions = nn.functional.normalize(torch.randn(inputs, count), dim=0)
        self.register_buffer("frequencies", directions * highest ** torch.linspace(0, 1, count))
        self.width = inputs + 2 * count

    def forward(self, values: Tensor) -> Tensor:
        """[..., inputs] -> [..., width]"""
        phases = values @ self.frequencies
        return torch.cat([values, phases.sin() / 2, phases.cos() / 2], -1)
