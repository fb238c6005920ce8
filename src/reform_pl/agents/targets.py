"""Networks that follow others: target networks, and the averaged weights that an agent acts with."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from reform_pl.utils.errors import UserError

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent


class EMA:
    """Exponential moving averages of networks.

    Each average is laid out as its source is, so that all whose sources share a buffer move in one operation.
    """

    def __init__(self, pairs: Iterable[tuple[nn.Module, nn.Module]], runs: tuple[int, ...] = ()) -> None:
        """Each pair is an average and its source. In a stack, their tensors have a first axis of `runs`."""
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
        axes = len(runs)
        for group in by_buffer.values():
            spans = [(at := int(one.storage_offset()), at + one.shape[axes:].numel()) for _, one in group]
            first, end, shared = min(spans)[0], max(spans)[1], group[0][1].detach()
            self.sources.append(shared.as_strided((*runs, end - first), (*shared.stride()[:axes], 1), first))
            self.averages.append(flat := shared.new_zeros(*runs, end - first))
            for (average, source), (start, _) in zip(group, spans, strict=True):
                strides = (*flat.stride()[:axes], *source.stride()[axes:])
                average.data = flat.as_strided(source.shape, strides, start - first).copy_(average.detach())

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

    def moving_averages(self, agent: "Agent", runs: tuple[int, ...]) -> tuple[EMA, EMA]:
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
        return EMA(pairs, runs), EMA([(agent.averaged, agent)] if agent.averaged else [], runs)
