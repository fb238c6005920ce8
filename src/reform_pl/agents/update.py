"""The update: losses, gradients, target networks, the optimiser's step and averaged weights, in that order.

There is one, for every device. In a stack each weight, input and scalar has a first axis of runs.
"""

import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from reform_pl.agents.capturing import GRAPHS, Captured
from reform_pl.agents.compiling import Compiled, guarded
from reform_pl.agents.losses import Draws, Scalars
from reform_pl.agents.optimizer import FlatAdam, Group, clipping
from reform_pl.agents.tracing import Changes, Differentiated, Tensors, gradients_of, keeping_the_generators, trace
from reform_pl.data.batch import Batch
from reform_pl.utils.errors import UserError

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

log = logging.getLogger(__name__)

Differentiate = Callable[[Batch, Draws], Differentiated]


class Update:
    """Lightning's hooks around the backward pass and the optimiser's step run at each update, captured or not."""

    def __init__(self, module: LightningModule, agent: "Agent", differentiate: Differentiate, runs: tuple[int, ...]):
        """`module` is what the Trainer fits, and `agent` has the weights. Gradients that `differentiate` does not give
        come from the total's backward pass."""
        if (count := len(module.trainer.optimizers)) != 1:
            raise UserError(f"An update is one step of one optimiser, not of {count}. Give it parameter groups.")
        self._module, self._agent, self._differentiate, self._runs = module, agent, differentiate, runs
        self._step: Any = module.optimizers()
        (self._optimizer,), self._groups = module.trainer.optimizers, parameter_groups(agent)
        self._schedulers = [config.scheduler for config in module.trainer.lr_scheduler_configs]
        for scheduler in (None, *map(type, self._schedulers)):
            require_steppable(type(self._optimizer), scheduler)
        self._weights = {name: weight for name, weight in agent.named_parameters() if weight.requires_grad}
        self._targets, self._average = agent.targets.moving_averages(agent, runs)

    def __call__(self, batch: Batch, draws: Draws, step: int, target_rate: float) -> tuple[Scalars, dict[str, Any]]:
        """Gives the scalars, and at every `log_every_n_steps` what to log. It reads nothing back from the device."""
        total, scalars, gradients = self._differentiate(batch, draws)
        for name, weight in self._weights.items():
            weight.grad = gradients.get(name)
        self._module.manual_backward(total if total.requires_grad else total.detach().requires_grad_())
        every = getattr(self._module.trainer, "log_every_n_steps", 0)
        details = self._details() if every and (step + 1) % every == 0 else {}
        self._targets.update(target_rate)  # From the weights before this step, as in the authors' code.
        norm = None if isinstance(self._optimizer, FlatAdam) else self._clip()
        self._step.step()  # Lightning counts these, even if no weight has a gradient.
        for scheduler in self._schedulers:
            scheduler.step()
        # The window grows with the run, so that a run that is extended is the same as one that was planned longer.
        self._average.update(1 / (1 + self._agent.options.averaging * step))
        scalars = scalars | {"gradient_norm": self._optimizer.gradient_norm if norm is None else norm}  # type: ignore[attr-defined]
        return scalars, details and scalars | details

    def _details(self) -> dict[str, Any]:
        networks: dict[str, list[nn.Parameter]] = {}
        for name, weight in self._weights.items():
            networks.setdefault(f"gradient_norm/{name.partition('.')[0]}", []).append(weight)
        rates = list(dict.fromkeys(float(group["lr"]) for group in self._optimizer.param_groups))
        details = {"lr": rates[0]} if len(rates) == 1 else {f"lr/group{n}": rate for n, rate in enumerate(rates)}
        return {tag: self._flat_gradient(weights).norm(dim=-1) for tag, weights in networks.items()} | details

    def _flat_gradient(self, weights: list[nn.Parameter]) -> Tensor:
        found = [weight.grad.reshape(*self._runs, -1) for weight in weights if weight.grad is not None]
        return torch.cat([weights[0].new_zeros(*self._runs, 0), *found], -1)

    def _clip(self) -> Tensor:
        """For a user's optimiser, which can skip a step only if we wait for the device."""
        gradients, alone = zip(*((self._flat_gradient(g.weights), g.clipped_alone) for g in self._groups), strict=True)
        norm, divisors = clipping(gradients, alone, self._agent.options.max_grad_norm or torch.inf)
        counts, is_skipped = self._optimizer.param_groups[0], not norm.isfinite()
        counts["skipped_updates"] = counts.get("skipped_updates", 0) + is_skipped
        counts["skipped_in_a_row"] = (counts.get("skipped_in_a_row", 0) + 1) * is_skipped
        for group, divisor in zip(self._groups, divisors, strict=True):
            for weight in group.weights:
                weight.grad = None if is_skipped or weight.grad is None else weight.grad / divisor
        return norm


class Skipped(NamedTuple):
    """A run's updates whose gradients were not finite."""

    in_a_row: int
    in_all: int  # This is part of the optimiser's state, and so is resumed.


def skipped(optimizer: Optimizer, updates: int) -> list[Skipped]:
    """For each run, after so many `updates`. It waits for the device."""
    group = optimizer.param_groups[0]
    if not isinstance(optimizer, FlatAdam):
        return [Skipped(group.get("skipped_in_a_row", 0), group.get("skipped_updates", 0))]
    counts = torch.stack([optimizer.skipped_in_a_row, updates - optimizer.state[group["params"][0]]["step"]], -1)
    return [Skipped(*row) for row in counts.view(-1, 2).long().tolist()]


def parameter_groups(agent: "Agent") -> list[Group]:
    groups: dict[tuple[float, bool], list[nn.Parameter]] = {}
    for name, weight in agent.named_parameters():
        if weight.requires_grad:
            rate = agent.options.critic_lr if name.startswith(("critic.", "value.")) else None
            key = rate or agent.options.lr, name.partition(".")[0] in agent.clipped_alone
            groups.setdefault(key, []).append(weight)
    return [Group(weights, *key) for key, weights in groups.items()]


def default_optimizer(agent: "Agent", runs: tuple[int, ...] = ()) -> FlatAdam:
    return FlatAdam(parameter_groups(agent), agent.options.max_grad_norm, runs, _compiles(agent), _captures(agent))


def require_steppable(optimizer: type, scheduler: type | None = None) -> None:
    closure = inspect.signature(optimizer.step).parameters.get("closure")  # type: ignore[attr-defined]
    if closure and closure.default is closure.empty:
        raise UserError(f"{optimizer.__name__} evaluates the loss many times in a step, and an update does so once.")
    if scheduler and issubclass(scheduler, ReduceLROnPlateau):
        raise UserError(f"{scheduler.__name__} needs a metric at each step, and schedulers step at every update.")


def _compiles(agent: "Agent") -> bool:
    return agent.compiles and agent.device.type != "mps"  # Torch's compiler for Apple's GPUs is a prototype.


def _captures(agent: "Agent") -> bool:
    """Several ranks, and an agent's own `backward`, need a real backward pass at each update."""
    is_plain = not torch.distributed.is_initialized() and type(agent).backward is LightningModule.backward
    return agent.compiles and agent.cuda_graphs and agent.device.type in GRAPHS and is_plain


def differentiation(agent: "Agent") -> Differentiate:
    """Of a lone run, as fast as the agent's device allows."""
    weights: Tensors = dict(agent.named_parameters())

    def both_passes(function: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
        """The backward pass is compiled when it first runs."""
        log.info("Compiling the update. This takes a while the first time; later runs reuse the result.")
        compiled, kept = guarded(function), [(buffer, buffer.clone()) for buffer in agent.buffers()]
        try:
            with keeping_the_generators(agent.device):
                gradients_of(compiled(*inputs)[0], weights)
        finally:  # A batch norm would have counted this batch twice.
            for buffer, before in kept:
                buffer.copy_(before)
        return compiled

    def with_gradients(batch: Batch, draws: Draws) -> Differentiated:
        total, scalars = objective(batch, draws)
        return total.detach(), scalars, gradients_of(total, weights)

    objective: Callable[..., tuple[Tensor, Scalars]] = (
        Compiled(agent.objective, both_passes) if _compiles(agent) else agent.objective
    )
    if not _captures(agent):
        return lambda batch, draws: (*objective(batch, draws), {})
    return captured(with_gradients, agent, Changes(agent).count, partial(trace, agent))


def captured(differentiate: Differentiate, agent: "Agent", *conditions: Callable[..., Any]) -> Differentiate:
    """As a graph, if the agent's device has them. The `conditions` are `Captured`'s."""
    if not _captures(agent):
        return differentiate
    graph = Captured(differentiate, agent.device, *conditions)

    def replay(batch: Batch, draws: Draws) -> Differentiated:
        total, scalars, gradients = graph(batch, draws)
        # The next replay writes over these, and callbacks keep theirs.
        return total.clone(), {name: value.clone() for name, value in scalars.items()}, gradients

    return replay
