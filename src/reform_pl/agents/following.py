"""Weights that follow others: target networks, and running averages."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Followers:
    """Lays each follower out as its leader is, so that those whose leaders share a buffer move in one operation."""

    def __init__(self, pairs: Iterable[tuple[nn.Parameter, nn.Parameter]]) -> None:
        """Each pair is a follower and its leader."""
        by_buffer: dict[int, list[tuple[nn.Parameter, nn.Parameter]]] = {}
        for follower, leader in pairs:
            by_buffer.setdefault(leader.untyped_storage().data_ptr(), []).append((follower, leader))
        self._followers: list[Tensor] = []
        self._leaders: list[Tensor] = []
        for group in by_buffer.values():
            spans = [(leader.storage_offset(), leader.storage_offset() + leader.numel()) for _, leader in group]
            first, end = int(min(spans)[0]), int(max(spans)[1])
            self._leaders.append(group[0][1].detach().as_strided((end - first,), (1,), first))
            self._followers.append(flat := torch.zeros_like(self._leaders[-1]))
            for (follower, leader), (start, stop) in zip(group, spans, strict=True):
                place = flat[start - first : stop - first].as_strided(leader.shape, leader.stride())
                follower.data = place.copy_(follower.detach())

    def move(self, share: float) -> None:
        """This share of the way to the leaders."""
        if self._followers:
            torch._foreach_lerp_(self._followers, self._leaders, share)
