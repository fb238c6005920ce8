"""A code says how one part of the world changes: [batch, entries of all the parts], in [-1, 1]."""

import torch
from torch import Tensor, nn

from reform_pl.models.mlp import MLP, Critic

_FREQUENCIES = (2, 4, 8)  # In radians for each deviation. A goal or a wall is far narrower than a deviation.
WAVES = 1 + 2 * len(_FREQUENCIES)


def with_waves(places: Tensor) -> Tensor:
    """[batch, n] -> [batch, WAVES * n], beginning with `places`."""
    angles = torch.cat([frequency * places for frequency in _FREQUENCIES], -1)
    return torch.cat([places, angles.sin(), angles.cos()], -1)


class OnePart(nn.Module):
    """Keeps the part that a code changes most. A flow also gives codes between its modes, a critic would prize those
    that do two things at once, and the robot would then reach between the two."""

    reach: Tensor  # [entries]: the change that a code of 1 stands for, in deviations.
    together: Tensor  # [entries, entries]: 1 for two of the same part.

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        self.register_buffer("reach", torch.ones(sum(sizes)))
        self.register_buffer("together", torch.block_diag(*(torch.ones(size, size) for size in sizes)), False)

    def forward(self, codes: Tensor) -> Tensor:
        return codes * self.chosen(codes.detach())

    def chosen(self, codes: Tensor) -> Tensor:
        """1 for the entries of that part, and 0 for the others."""
        sizes = ((codes * self.reach).square()[:, None] * self.together).sum(-1)
        return (sizes >= sizes.amax(-1, keepdim=True)).type_as(codes)


class CodeCritic(nn.Module):
    """It is also shown where the code leads, which a network would be slow to add up precisely."""

    def __init__(self, one_part: OnePart, entries: int, hidden_dims: tuple[int, ...], members: int) -> None:
        """An observation begins with so many `entries`, of which the parts' come first."""
        super().__init__()
        self._one_part, self.entries = (one_part,), entries  # Not as a submodule, since it is the skills'.
        self.network = Critic((entries,), (1 + WAVES) * len(one_part.reach), hidden_dims, members)

    def forward(self, observations: Tensor, codes: Tensor) -> Tensor:
        (one_part,), places = self._one_part, observations[:, : self.entries]
        codes = one_part(codes)
        ends = places[:, : codes.shape[1]] + codes * one_part.reach
        return self.network(places, torch.cat([codes, with_waves(ends)], -1))


class PlaceValue(nn.Module):
    def __init__(self, entries: int, hidden_dims: tuple[int, ...]) -> None:
        super().__init__()
        self.entries, self.network = entries, MLP((WAVES * entries,), 0, hidden_dims, 1, layer_norm=True)

    def forward(self, observations: Tensor) -> Tensor:
        return self.network(with_waves(observations[:, : self.entries]))
