"""Networks that follow others: target networks, and the averaged weights that an agent acts with."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from reform_pl.utils.errors import UserError


class EMA:
    """Exponential moving averages of networks.

    Each average is laid out as its source is, so that all whose sources share a buffer move in one operation.
    """

    def __init__(self, pairs: Iterable[tuple[nn.Module, nn.Module]]) -> None:
        """Each pair is an average and its source."""
        self.buffers: list[tuple[Tensor, Tensor]] = []  # Such as a batch norm's statistics, which are simply copied.
        by_buffer: dict[int, list[tuple[nn.Parameter, nn.Parameter]]] = {}
        for copy, network in pairs:
            buffers = ((buffer, network.get_buffer(name)) for name, buffer in copy.named_buffers())
            self.buffers += [(ours, theirs) for ours, theirs in buffers if ours is not theirs]
            for name, average in copy.named_parameters():
                if (source := network.get_parameter(name)) is not average:
                    by_buffer.setdefault(source.untyped_storage().data_ptr(), []).append((average, source))
        self.averages: list[Tensor] = []
        self.sources: list[Tensor] = []
        for group in by_buffer.values():
            spans = [(source.storage_offset(), source.storage_offset() + source.numel()) for _, source in group]
            first, end = int(min(spans)[0]), int(max(spans)[1])
            self.sources.append(group[0][1].detach().as_strided((end - first,), (1,), first))
            self.averages.append(flat := torch.zeros_like(self.sources[-1]))
            for (average, source), (start, stop) in zip(group, spans, strict=True):
                place = flat[start - first : stop - first].as_strided(source.shape, source.stride())
                average.data = place.copy_(average.detach())

    def update(self, fraction: float) -> None:
        """Move this fraction of the way to the sources."""
        for buffer, source in self.buffers:
            buffer.copy_(source)
        if self.averages:
            torch._foreach_lerp_(self.averages, self.sources, fraction)


class Targets:
    def __init__(self) -> None:
        self._pairs: list[tuple[nn.Module, nn.Module]] = []

    def add(self, target: nn.Module, online: nn.Module) -> None:
        target.load_state_dict(online.state_dict())
        self._pairs.append((target.requires_grad_(False), online))

    def moving_averages(self, agent: Any) -> tuple[EMA, EMA]:
        """Of the agent's target networks, and of the weights that it acts with."""
        names = {module: name for name, module in agent.named_modules()}
        for target, online in self._pairs:
            if target in names and online not in names:
                raise UserError(
                    f"{names[target]} follows a network that has been replaced. Replace it too and call track on the "
                    "two, or for the critics override make_critic."
                )
        pairs = [(target, online) for target, online in self._pairs if target in names]
        followed = {online for _, online in pairs}
        for target, online in self._pairs:
            if target not in names and online in names and online not in followed:
                raise UserError(f"The target of {names[online]} has been replaced. Call track on the new one.")
        return EMA(pairs), EMA([(agent.averaged, agent)] if agent.averaged else [])
