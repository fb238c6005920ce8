"""Adam over all of an agent's weights as one vector."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Annotated, Any, NamedTuple

import torch
from lightning import Trainer
from torch import Tensor, nn

from reform_pl.networks.fused.adam import KernelAdam
from reform_pl.support.validation import ADDED, Checked, Positive

# Each weight starts on a 64-byte boundary. This and the order of the weights are part of the checkpoint format.
_ALIGNMENT = 16


class OptimizerOptions(Checked):
    lr: Positive = 3e-4
    critic_lr: Annotated[Positive | None, ADDED] = None
    max_grad_norm: Positive = 10.0

    def optimizer(self, agent: nn.Module, clipped_alone: nn.Module | None) -> "FlatAdam":
        alone = set(clipped_alone.parameters() if clipped_alone else ())
        groups: dict[tuple[float, bool], list[nn.Parameter]] = {}
        for name, weight in agent.named_parameters():
            if weight.requires_grad:
                lr = self.critic_lr if name.startswith(("critic.", "value.")) else None
                groups.setdefault((lr or self.lr, weight in alone), []).append(weight)
        return FlatAdam([Group(weights, *key) for key, weights in groups.items()], self.max_grad_norm)


class Group(NamedTuple):
    weights: list[nn.Parameter]
    lr: float
    clipped_alone: bool = False


class FlatAdam(torch.optim.Adam):
    """Makes each group's weights views of one buffer, so that clipping and Adam are one operation each, not one per
    weight.

    A step clips the norm of all gradients together, except for a group that is clipped alone. If any gradient is not
    finite, it changes nothing.
    """

    def __init__(self, groups: Sequence[Group], max_grad_norm: float) -> None:
        self.max_grad_norm = max_grad_norm
        self.weights = [weight for group in groups for weight in group.weights]
        self._views: list[Tensor] = []
        flats = [self._flatten(group.weights) for group in groups]
        self._alone = [group.clipped_alone for group in groups]
        super().__init__([{"params": [f], "lr": g.lr} for f, g in zip(flats, groups, strict=True)], fused=True)
        self.gradient_norm = self.found_inf = flats[0].new_zeros(())
        self._groups = groups
        self._kernel: KernelAdam | None = None
        self.step_again: Callable[[], None] | None = None  # The last step, with what its gradients now hold.

    def use_kernel(self) -> None:
        if all(weight.dtype == torch.float32 for weight in self.weights):
            self._kernel = KernelAdam([group.weights for group in self._groups], self._alone)

    def _flatten(self, weights: list[nn.Parameter]) -> Tensor:
        sizes = [-(-weight.numel() // _ALIGNMENT) * _ALIGNMENT for weight in weights]
        flat = weights[0].new_zeros(sum(sizes))
        flat.grad = torch.zeros_like(flat)
        for weight, value, gradient in zip(weights, flat.split(sizes), flat.grad.split(sizes), strict=True):
            weight.data = value[: weight.numel()].view(weight.shape).copy_(weight.detach())
            self._views.append(gradient[: weight.numel()].view(weight.shape))
        return flat

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.step_again = None  # It would keep the old gradients in memory.
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        if self._kernel and not any(group["weight_decay"] for group in self.param_groups):
            states, found = list(map(self._state_of, self.param_groups)), [weight.grad for weight in self.weights]
            self.step_again, results = self._kernel.prepare(self.param_groups, states, found, self.max_grad_norm)
            self.gradient_norm, self.found_inf = results.unbind()
            self.step_again()
            return loss
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in self.weights]
        torch._foreach_copy_(self._views, gradients)
        squares = [flat.grad.dot(flat.grad) for group in self.param_groups for flat in group["params"]]
        together = reduce(torch.add, [square for square, alone in zip(squares, self._alone, strict=True) if not alone])
        self.gradient_norm = reduce(torch.add, squares).sqrt()
        self.found_inf = self.gradient_norm.lt(torch.inf).logical_not().float()
        for group, square, alone in zip(self.param_groups, squares, self._alone, strict=True):
            self._step_group(group, ((square if alone else together).sqrt() / self.max_grad_norm).clamp_min(1))
        return loss

    def _state_of(self, group: dict[str, Any]) -> dict[str, Tensor]:
        state = self.state[flat := group["params"][0]]
        if not state:
            state.update(step=flat.new_zeros(()), exp_avg=torch.zeros_like(flat), exp_avg_sq=torch.zeros_like(flat))
        return state

    def _step_group(self, group: dict[str, Any], divisor: Tensor) -> None:
        """Clipping and Adam in one pass, which does nothing where `found_inf` is set, without a host read.

        The base class would do the same, after checks that take longer than a small network's step.
        """
        (flat,), (beta1, beta2), state = group["params"], group["betas"], self._state_of(group)
        state["step"] += 1 - self.found_inf
        tensors = [flat], [flat.grad], [state["exp_avg"]], [state["exp_avg_sq"]], (), [state["step"]]
        constants = {key: group[key] for key in ("lr", "eps", "weight_decay", "amsgrad", "maximize")}
        torch._fused_adam_(
            *tensors, **constants, beta1=beta1, beta2=beta2, grad_scale=divisor, found_inf=self.found_inf
        )


class Repeating:
    """Stands in for a FlatAdam between two looks of Lightning's, while a replayed graph overwrites the gradients.

    Lightning's and torch's hooks around a step take longer than a small network's step does.
    """

    def __init__(self, optimizer: FlatAdam, step: Callable[[], None], trainer: Trainer) -> None:
        self.gradient_norm, self.found_inf, self._step = optimizer.gradient_norm, optimizer.found_inf, step
        self.param_groups = optimizer.param_groups
        self._steps = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress

    def zero_grad(self) -> None:
        pass

    def step(self) -> None:
        self._steps.increment_ready()
        self._step()
        self._steps.increment_completed()
