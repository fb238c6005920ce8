"""Several runs as one LightningModule, whose weights have a first axis of runs."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_map, tree_map_only

from reform_pl.agents import Batch, Draws, Scalars
from reform_pl.agents.compiling import Compiled, guarded
from reform_pl.agents.tracing import Changes, Differentiated, PureObjective, form_of, tensors_of
from reform_pl.agents.update import Update, captured, default_optimizer
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.stacking.member import Member, StackedRun


class Stack(LightningModule):
    """Each member's own agent draws, acts and is saved, and its tensors are views of its row.

    Only the losses are shared, since their traces are equal. Each of `rows` is a `StackedRun`, or None for a copy of
    the first whose updates are thrown away.
    """

    def __init__(self, rows: Sequence[Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.members = {row: member for row, member in enumerate(rows) if member}
        self.first, self._runs = next(iter(self.members.values())), (len(rows),)
        self._optimizer_states = {one: self._restored(one) for one in self.members.values() if one.step}
        self._rows = [member or self.first for member in rows]
        self.stacked, each = copy.deepcopy(self.first.agent), [tensors_of(member.agent) for member in self._rows]
        for name, tensor in tensors_of(self.stacked).items():
            tensor.data = torch.stack([tensors[name].detach() for tensors in each])

    @staticmethod
    def _restored(member: Member) -> dict[str, Any]:
        member.agent.on_load_checkpoint(checkpoint := read_checkpoint(member.folder.checkpoint))
        member.agent.load_state_dict(checkpoint["state_dict"])
        return checkpoint["optimizer_states"][0]["state"]

    def configure_optimizers(self) -> Any:
        return default_optimizer(self.stacked, self._runs)

    def train_dataloader(self) -> Any:
        for member in self.members.values():
            member.data.trainer = self.trainer
        return {member: member.batches for member in self.members.values()}

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        return batch

    def on_train_start(self) -> None:
        self._update = Update(self, self.stacked, captured(self._differentiate, self.stacked, int), self._runs)
        self._tensors = tensors_of(self.stacked)
        for row, member in self.members.items():
            for name, tensor in tensors_of(member.agent).items():
                tensor.data = self._tensors[name].data[row]
        self._objective = partial(PureObjective(self.first.agent).differentiate, stacked=True)
        self._compiled: Callable[..., Differentiated] | None = None
        self._changes = [Changes(member.agent) for member in self.members.values()]

    def training_step(self, batches: dict[StackedRun, Batch], batch_idx: int) -> Scalars:
        step = self.global_step
        inputs = {one: one.agent.with_draws(batch, one.stream.for_update(step), step) for one, batch in batches.items()}
        rates = {float(member.agent.target_rate(step)) for member in batches}
        if len(rates) > 1 or form_of(inputs[self.first]) != self.first.form:
            raise RuntimeError("its runs differ in target_rate, or the draws have changed their form")
        batch, draws = tree_map(
            lambda *each: None if each[0] is None else torch.stack(each), *map(inputs.get, self._rows)
        )
        scalars, to_log = self._update(batch, draws, step, *rates)
        if to_log:
            self.log_scalars(to_log)
        return scalars

    def _differentiate(self, batch: Batch, draws: Draws) -> Differentiated:
        if not self.stacked.compiles:
            return self._objective(self._tensors, (batch, draws))
        if not self._compiled:  # Traced first, since torch.compile takes no backward pass, and would pick the kernels.
            tensors = self._tensors | {name: buffer.clone() for name, buffer in self.stacked.named_buffers()}
            graph = make_fx(lambda *given: self._objective(*given))(tensors, (batch, draws))
            self._compiled = Compiled(graph.forward, guarded)
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):  # The trace has any rounding.
            return self._compiled(self._tensors, (batch, draws))

    def require_unchanged(self) -> None:
        """The traces were equal, and stay so unless an agent changes. Call this before anything is stored."""
        if any(changes.count() for changes in self._changes):
            raise RuntimeError("the agent changes its attributes while it trains")

    def log_scalars(self, scalars: dict[str, Any]) -> None:
        columns = {name: torch.as_tensor(value).expand(self._runs).tolist() for name, value in scalars.items()}
        for row, member in self.members.items():
            member.log({name: column[row] for name, column in columns.items()}, self.global_step)

    def save(self, row: int, path: Path) -> None:
        """The checkpoint of one member, from which it can also go on alone."""
        self._saving = row
        with self.members[row].folder.saving(path):
            self.trainer.save_checkpoint(path, weights_only=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        member, (optimizer,) = self.members[self._saving], checkpoint["optimizer_states"]
        state = tree_map(lambda rows: rows[self._saving], optimizer["state"])
        own = {"state_dict": member.agent.state_dict(), "optimizer_states": [optimizer | {"state": state}]}
        checkpoint |= tree_map_only(Tensor, lambda view: view.to("cpu", copy=True), own)  # Or all rows would be saved.
        checkpoint["run"] = member.job.note(member.trained.seconds)
        member.agent.on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """It is the first member's, from which Lightning takes the count of updates."""
        states = [self._optimizer_states[member] for member in self._rows]
        checkpoint["state_dict"], self._optimizer_states = self.state_dict(), {}
        checkpoint["optimizer_states"][0]["state"] = {
            group: {name: torch.stack([state[group][name] for state in states]) for name in moments}
            for group, moments in states[0].items()
        }
