"""All that an update reads and changes of one run, as a few flat tensors that can be stacked with other runs'."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from reform_pl.agents import Agent
from reform_pl.agents.losses import Draws, Scalars
from reform_pl.agents.stepping import by_network
from reform_pl.data.batch import Batch


class Place(NamedTuple):
    """Where a tensor lies in a run's flat ones."""

    flat: int
    start: int
    shape: torch.Size

    def among(self, stacked: list[Tensor]) -> Tensor:
        """Each of `stacked` is [runs, size]. Gives a view [runs, *shape]."""
        rows = stacked[self.flat]
        return rows[:, self.start : self.start + self.shape.numel()].view(len(rows), *self.shape)


class AdamGroup(NamedTuple):
    weights: int  # This and the next three number a flat tensor each.
    first_moment: int
    second_moment: int
    steps: int
    lr: float
    betas: tuple[float, float]
    eps: float
    clipped_alone: bool


class Layout(NamedTuple):
    """Runs can share an update if theirs are equal."""

    named: dict[str, Place]
    groups: list[AdamGroup]
    targets: list[tuple[Place, Place]]  # Each moving average, and its source.
    averaged: list[tuple[Place, Place]]
    copied: list[tuple[Place, Place]]  # The averages' buffers, and their sources.
    networks: dict[str, list[str]]  # The names of each one's trained weights.
    skipped_in_a_row: Place


class RunState:
    """`flats` share their memory with the agent's weights and buffers, and with the optimiser's state."""

    def __init__(self, agent: Agent, bf16: bool, optimizer_state: dict[str, Any] | None = None) -> None:
        self.agent, self.bf16, self.optimizer = agent, bf16, agent.configure_optimizers()
        if optimizer_state:
            self.optimizer.load_state_dict(optimizer_state)
        self._targets, self._average = agent.targets.moving_averages(agent)
        self.flats: list[Tensor] = []
        self._numbers: dict[tuple[int, torch.dtype], int] = {}

        groups = []
        for group, alone in zip(self.optimizer.param_groups, self.optimizer.clipped_alone, strict=True):
            state = self.optimizer.state_of(group)
            tensors = (*group["params"], state["exp_avg"], state["exp_avg_sq"], state["step"])
            weights, first, second, count = (self._place(tensor).flat for tensor in tensors)
            groups.append(AdamGroup(weights, first, second, count, group["lr"], group["betas"], group["eps"], alone))
        targets, averaged = (
            [(self._place(average), self._place(source)) for average, source in zip(one.averages, one.sources)]  # noqa: B905
            for one in (self._targets, self._average)
        )
        named = {name: self._place(tensor) for name, tensor in self.tensors().items()}
        buffers = [
            (self._place(ours), self._place(theirs)) for ours, theirs in self._targets.buffers + self._average.buffers
        ]
        skipped = self._place(self.optimizer.skipped_in_a_row)
        self.layout = Layout(named, groups, targets, averaged, buffers, by_network(agent), skipped)

    def tensors(self) -> dict[str, Tensor]:
        return dict(self.agent.named_parameters()) | dict(self.agent.named_buffers())

    def _place(self, tensor: Tensor) -> Place:
        if not tensor.is_contiguous():
            raise ValueError("one of the agent's tensors is not contiguous")
        storage = tensor.untyped_storage()
        number = self._numbers.setdefault((storage.data_ptr(), tensor.dtype), len(self.flats))
        if number == len(self.flats):
            self.flats.append(tensor.new_empty(0).set_(storage))
        return Place(number, int(tensor.storage_offset()), tensor.shape)

    def rounding(self) -> torch.autocast:
        return torch.autocast(self.agent.device.type, torch.bfloat16, enabled=self.bf16, cache_enabled=False)

    def plain_update(self, batch: Batch, draws: Draws, step: int) -> Scalars:
        """`Agent.training_step`, with no Trainer and nothing compiled."""
        with self.rounding():
            total, scalars = self.agent.objective(batch, draws)
        total.backward()
        self._targets.update(self.agent.target_rate(step))
        self.optimizer.step()
        self.optimizer.zero_grad()
        self._average.update(1 / (1 + self.agent.options.averaging * step))
        return scalars | {"gradient_norm": self.optimizer.gradient_norm}
