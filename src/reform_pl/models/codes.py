"""A code says how one part of the world changes: [batch, entries of all the parts], in [-1, 1]."""

import numpy as np
import torch
from torch import Tensor, nn

from reform_pl.models.mlp import MLP, Critic

_FREQUENCIES = (2, 4, 8)  # In radians for each deviation. A goal or a wall is far narrower than a deviation.
WAVES = 1 + 2 * len(_FREQUENCIES)
_CODED = 0.999  # The quantile of a change's size that a code of 1 stands for.
_LEVELS, _NEARLY = 64, 0.99  # A code that ends where it began must still say which part it is about.


def with_waves(places: Tensor) -> Tensor:
    """[batch, n] -> [batch, WAVES * n], beginning with `places`."""
    angles = torch.cat([frequency * places for frequency in _FREQUENCIES], -1)
    return torch.cat([places, angles.sin(), angles.cos()], -1)


class Codes(nn.Module):
    """Brings a code back to what the log shows: one part changes, and it ends where such a part has come to rest.

    A flow also gives codes between its modes, where a critic's value is a guess. It would prize moving two things at
    once, or half pressing a switch, and the robot would hover between the two.
    """

    reach: Tensor  # [entries]: the change that a code of 1 stands for, in deviations.
    rests: Tensor  # [entries, levels]: quantiles of each one's logged ends. A body that roams has none.
    together: Tensor  # [entries, entries]: 1 for two of the same part.

    def __init__(self, sizes: list[int], roams: bool) -> None:
        super().__init__()
        self.register_buffer("reach", torch.ones(sum(sizes)))
        self.register_buffer("rests", torch.zeros(sum(sizes), 0 if roams else _LEVELS))
        self.register_buffer("together", torch.block_diag(*(torch.ones(size, size) for size in sizes)), False)

    def measure(self, places: Tensor, changes: Tensor) -> None:
        """Both are [N, entries], in deviations, and only one part of each change is not 0."""
        reach = torch.as_tensor(np.quantile(changes.abs(), _CODED, axis=0))
        self.reach.copy_(reach.where(reach > 0, 1))
        levels = (np.arange(self.rests.shape[1]) + 0.5) / _LEVELS
        for rests, ends, moves in zip(self.rests, (places + changes).T, (changes != 0).T, strict=True):
            rests.copy_(torch.as_tensor(np.quantile(ends[moves] if moves.any() else ends, levels, method="nearest")))

    def forward(self, codes: Tensor, places: Tensor) -> Tensor:
        """`places` begin with the parts' entries. Gradients pass as if the ends had not been moved."""
        fixed = codes.detach()
        if self.rests.shape[1]:
            ways = self.rests - (places[:, : len(self.reach)] + fixed * self.reach)[..., None]
            codes = codes + _NEARLY * ways.gather(-1, ways.abs().argmin(-1, keepdim=True))[..., 0] / self.reach
        return codes * self.chosen(fixed)

    def chosen(self, codes: Tensor) -> Tensor:
        """1 for the entries of the part that changes most, and 0 for the others."""
        sizes = ((codes * self.reach).square()[:, None] * self.together).sum(-1)
        return (sizes >= sizes.amax(-1, keepdim=True)).type_as(codes)


class CodeCritic(nn.Module):
    """It is also shown where the code leads, which a network would be slow to add up precisely."""

    def __init__(self, codes: Codes, entries: int, hidden_dims: tuple[int, ...], members: int) -> None:
        """An observation begins with so many `entries`, of which the parts' come first."""
        super().__init__()
        self._codes, self.entries = (codes,), entries  # Not as a submodule, since it is the skills'.
        self.network = Critic((entries,), (1 + WAVES) * len(codes.reach), hidden_dims, members)

    def forward(self, observations: Tensor, codes: Tensor) -> Tensor:
        (logged,), places = self._codes, observations[:, : self.entries]
        codes = logged(codes, places)
        ends = places[:, : codes.shape[1]] + codes * logged.reach
        return self.network(places, torch.cat([codes, with_waves(ends)], -1))


class PlaceValue(nn.Module):
    def __init__(self, entries: int, hidden_dims: tuple[int, ...]) -> None:
        super().__init__()
        self.entries, self.network = entries, MLP((WAVES * entries,), 0, hidden_dims, 1, layer_norm=True)

    def forward(self, observations: Tensor) -> Tensor:
        return self.network(with_waves(observations[:, : self.entries]))
