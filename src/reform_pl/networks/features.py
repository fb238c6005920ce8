"""Inputs that a network would be slow to work out from an observation by itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from reform_pl.errors import UserError


@dataclass(frozen=True)
class Features:
    angles: tuple[int, ...] = ()  # Entries in radians. Their cosine and sine replace them, and have no seam.
    differences: tuple[tuple[int, int], ...] = ()  # The first entry of each pair less the second is added.

    def __bool__(self) -> bool:
        return bool(self.angles or self.differences)

    def shape(self, observation_shape: tuple[int, ...]) -> tuple[int, ...]:
        if not self:
            return observation_shape
        entries = [*self.angles, *(entry for pair in self.differences for entry in pair)]
        if len(observation_shape) != 1 or max(entries) >= observation_shape[0]:
            raise UserError(
                f"model.angles and model.differences count entries of a vector from 0, and name {max(entries)}, but "
                f"observations have shape {observation_shape}."
            )
        return (observation_shape[0] + len(set(self.angles)) + len(self.differences),)

    def __call__(self, observations: Tensor) -> Tensor:
        """[..., n] -> [..., *self.shape((n,))]"""
        if not self:
            return observations
        entries = observations.unbind(-1)
        parts = [entry.cos() if index in self.angles else entry for index, entry in enumerate(entries)]
        parts += [entry.sin() for index, entry in enumerate(entries) if index in self.angles]
        return torch.stack(parts + [entries[first] - entries[second] for first, second in self.differences], -1)
