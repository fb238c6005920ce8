"""Adam over all of an agent's weights as one vector."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from reform_pl.models.kernels.ops import KernelAdam, kernel_takes

# Each weight starts on a 64-byte boundary. This and the order of the weights are part of the checkpoint format.
_ALIGNMENT = 16


class Group(NamedTuple):
    weights: list[nn.Parameter]
    lr: float
    clipped_alone: bool = False


def parameter_groups(agent: nn.Module, lr: float, critic_lr: float | None, clipped_alone: Sequence[str]) -> list[Group]:
    groups: dict[tuple[float, bool], list[nn.Parameter]] = {}
    for name, weight in agent.named_parameters():
        if weight.requires_grad:
            rate = critic_lr if name.startswith(("critic.", "value.")) else None
            groups.setdefault((rate or lr, name.partition(".")[0] in clipped_alone), []).append(weight)
    return [Group(weights, *key) for key, weights in groups.items()]


class FlatAdam(torch.optim.Adam):
    """Makes each group's weights views of one buffer, so that clipping and Adam are one operation each, not one per
    weight.

    A step clips the norm of all gradients together, except for a group that is clipped alone. If any gradient is not
    finite, it changes nothing.
    """

    def __init__(self, groups: Sequence[Group], max_grad_norm: float | None, fused: bool = False) -> None:
        """If `fused`, the CPU kernel takes the step where it can."""
        self.max_grad_norm = max_grad_norm or math.inf
        self.weights = [weight for group in groups for weight in group.weights]
        self._groups = [number for number, group in enumerate(groups) for _ in group.weights]
        self._views: list[Tensor] = []
        flats = [self._flatten(group.weights) for group in groups]
        self.clipped_alone = [group.clipped_alone for group in groups]
        super().__init__([{"params": [f], "lr": g.lr} for f, g in zip(flats, groups, strict=True)], fused=True)
        self.gradient_norm, self.skipped_in_a_row = flats[0].new_zeros(2).unbind()
        fused = fused and flats[0].is_cpu and flats[0].dtype == torch.float32 and kernel_takes(bf16=False)
        self._kernel = KernelAdam([group.weights for group in groups], self.clipped_alone) if fused else None

    def _flatten(self, weights: list[nn.Parameter]) -> Tensor:
        sizes = [-(-weight.numel() // _ALIGNMENT) * _ALIGNMENT for weight in weights]
        flat = weights[0].new_zeros(sum(sizes))
        flat.grad = torch.zeros_like(flat)
        for weight, value, gradient in zip(weights, flat.split(sizes), flat.grad.split(sizes), strict=True):
            weight.data = value[: weight.numel()].view(weight.shape).copy_(weight.detach())
            self._views.append(gradient[: weight.numel()].view(weight.shape))
        return flat

    def zero_grad(self, set_to_none: bool = True) -> None:
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        still = self._without_a_gradient()
        kept = [tensor.clone() for tensor in still]
        if self._kernel and not any(group["weight_decay"] for group in self.param_groups):
            states, found = list(map(self.state_of, self.param_groups)), [weight.grad for weight in self.weights]
            self.gradient_norm, skipped = self._kernel.step(self.param_groups, states, found, self.max_grad_norm)
        else:
            skipped = self._step_with_torch()
        for tensor, before in zip(still, kept, strict=True):
            tensor.copy_(before)
        torch.addcmul(skipped, skipped, self.skipped_in_a_row, out=self.skipped_in_a_row)
        return loss

    def _without_a_gradient(self) -> list[Tensor]:
        """Those weights and their moments, which a step is to leave as they are, as torch's Adam does."""
        found = []
        for weight, number in zip(self.weights, self._groups, strict=True):
            if weight.grad is None:
                group, start = self.param_groups[number], int(weight.storage_offset())
                flats = (*group["params"], *map(self.state_of(group).__getitem__, ("exp_avg", "exp_avg_sq")))
                found += [flat[start : start + weight.numel()] for flat in flats]
        return found

    def _step_with_torch(self) -> Tensor:
        """Returns 1 if the gradients are not finite, and else 0. Nothing is read back from the device."""
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in self.weights]
        torch._foreach_copy_(self._views, gradients)
        squares = [flat.grad.dot(flat.grad) for group in self.param_groups for flat in group["params"]]
        together = reduce(
            torch.add, [square for square, alone in zip(squares, self.clipped_alone, strict=True) if not alone]
        )
        self.gradient_norm = reduce(torch.add, squares).sqrt()
        skipped = self.gradient_norm.lt(torch.inf).logical_not().float()
        for group, square, alone in zip(self.param_groups, squares, self.clipped_alone, strict=True):
            (flat,), (beta1, beta2), state = group["params"], group["betas"], self.state_of(group)
            state["step"] += 1 - skipped
            tensors = [flat], [flat.grad], [state["exp_avg"]], [state["exp_avg_sq"]], (), [state["step"]]
            constants = {key: group[key] for key in ("lr", "eps", "weight_decay", "amsgrad", "maximize")}
            # The operator behind Adam(fused=True), whose own step has no divisor for each group.
            divisor = ((square if alone else together).sqrt() / self.max_grad_norm).clamp_min(1)
            torch._fused_adam_(*tensors, **constants, beta1=beta1, beta2=beta2, grad_scale=divisor, found_inf=skipped)
        return skipped

    def state_of(self, group: dict[str, Any]) -> dict[str, Tensor]:
        state = self.state[flat := group["params"][0]]
        if not state:
            state.update(step=flat.new_zeros(()), exp_avg=torch.zeros_like(flat), exp_avg_sq=torch.zeros_like(flat))
        return state
