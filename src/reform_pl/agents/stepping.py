"""What a step involves, whichever the optimiser is: clipping, skipping what is not finite, and schedules."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from reform_pl.agents.losses import Scalars
from reform_pl.agents.optimizer import FlatAdam, parameter_groups
from reform_pl.utils.errors import UserError

MakeOptimizer = Callable[[list[dict[str, Any]]], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler]


def configure(agent: Any, make_optimizer: MakeOptimizer | None, make_scheduler: MakeScheduler | None) -> Any:
    """What `configure_optimizers` returns."""
    options = agent.options
    groups = parameter_groups(agent, options.lr, options.critic_lr, agent.clipped_alone)
    if make_optimizer:
        optimizer = make_optimizer([{"params": group.weights, "lr": group.lr} for group in groups])
    else:
        optimizer = FlatAdam(groups, options.max_grad_norm, fused=agent.compiles)
    return ([optimizer], [make_scheduler(optimizer)]) if make_scheduler else optimizer


def require_steppable(optimizer: type, scheduler: type | None = None) -> None:
    closure = inspect.signature(optimizer.step).parameters.get("closure")  # type: ignore[attr-defined]
    if closure and closure.default is closure.empty:
        raise UserError(f"{optimizer.__name__} evaluates the loss many times in a step, and an update does so once.")
    if scheduler and issubclass(scheduler, ReduceLROnPlateau):
        raise UserError(f"{scheduler.__name__} needs a metric at each step, and schedulers step at every update.")


def by_network(agent: nn.Module) -> dict[str, list[str]]:
    """The names of the weights that are trained, under the agent's attribute that holds them."""
    networks: dict[str, list[str]] = {}
    for name, weight in agent.named_parameters():
        if weight.requires_grad:
            networks.setdefault(name.partition(".")[0], []).append(name)
    return networks


def learning_rates(optimizer: Optimizer) -> dict[str, float]:
    rates = list(dict.fromkeys(float(group["lr"]) for group in optimizer.param_groups))
    return {"lr": rates[0]} if len(rates) == 1 else {f"lr/group{n}": rate for n, rate in enumerate(rates)}


def updates_skipped(optimizer: Optimizer, updates: int) -> int:
    """Of a run's `updates` so far, as not finite. The count is part of the optimiser's state, and so is resumed."""
    group = optimizer.param_groups[0]
    if isinstance(optimizer, FlatAdam):
        return updates - int(optimizer.state_of(group)["step"])
    return group.get("skipped_updates", 0)


class Stepper:
    """For the optimiser and the schedulers that the agent's `configure_optimizers` gave its Trainer."""

    def __init__(self, agent: Any) -> None:
        if (count := len(agent.trainer.optimizers)) != 1:
            raise UserError(
                f"An update is one step of one optimiser, not of {count}. Give it parameter groups instead."
            )
        self._wrapped, (self.optimizer,) = agent.optimizers(), agent.trainer.optimizers
        self._schedulers = [config.scheduler for config in agent.trainer.lr_scheduler_configs]
        for scheduler in (None, *map(type, self._schedulers)):
            require_steppable(type(self.optimizer), scheduler)
        self._networks = {key: list(map(agent.get_parameter, names)) for key, names in by_network(agent).items()}
        self._alone, self._most = agent.clipped_alone, agent.options.max_grad_norm or torch.inf
        self._skipped = 0

    @property
    def skipped_in_a_row(self) -> Tensor | int:
        return getattr(self.optimizer, "skipped_in_a_row", self._skipped)

    def zero_grad(self) -> None:
        for weights in self._networks.values():
            for weight in weights:
                weight.grad = None

    def details(self) -> dict[str, Any]:
        """To log, between the backward pass and the step."""
        norms = {f"gradient_norm/{name}": _norm(weights) for name, weights in self._networks.items()}
        return norms | learning_rates(self.optimizer)

    def step(self) -> Scalars:
        norm = None if isinstance(self.optimizer, FlatAdam) else self._clip()
        self._wrapped.step()  # Lightning counts these, even if no weight has a gradient.
        for scheduler in self._schedulers:
            scheduler.step()
        return {"gradient_norm": self.optimizer.gradient_norm if norm is None else norm}

    def _clip(self) -> Tensor:
        """As `FlatAdam` does within its step. Other optimisers can skip one only if we wait for the device."""
        apart = [weight for name in self._alone for weight in self._networks.get(name, ())]
        rest = [weight for name, weights in self._networks.items() if name not in self._alone for weight in weights]
        norms = {tuple(weights): _norm(weights) for weights in (apart, rest) if weights}
        total = torch.stack(list(norms.values())).norm()
        self._skipped = 0 if total.isfinite() else self._skipped + 1
        if self._skipped:
            self.zero_grad()
            group = self.optimizer.param_groups[0]
            group["skipped_updates"] = group.get("skipped_updates", 0) + 1
        for weights, norm in norms.items():
            nn.utils.clip_grads_with_norm_(list(weights), self._most, norm)
        return total


def _norm(weights: list[nn.Parameter]) -> Tensor:
    return nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None]).to(weights[0].device)
