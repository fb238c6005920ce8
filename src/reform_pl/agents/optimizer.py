"""Adam over all of an agent's weights as one vector."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# Each weight starts on a 64-byte boundary. This and the order of the weights are part of the checkpoint format.
_ALIGNMENT = 16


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
        gradients = [(flat.grad, group.clipped_alone) for flat, group in zip(flats, groups, strict=True)]
        self._clipped_together: list[list[Any]] = [[gradient for gradient, alone in gradients if not alone]]
        self._clipped_together += [[gradient] for gradient, alone in gradients if alone]
        super().__init__([{"params": [f], "lr": g.lr} for f, g in zip(flats, groups, strict=True)], fused=True)
        self.gradient_norm = self.found_inf = flats[0].new_zeros(())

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
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in self.weights]
        torch._foreach_copy_(self._views, gradients)
        self.gradient_norm = reduce(torch.hypot, map(self._clip, self._clipped_together))
        # Fused Adam does nothing where `found_inf` is set, without a host read.
        self.found_inf = self.gradient_norm.lt(torch.inf).logical_not().float()
        super().step()
        return loss

    def _clip(self, gradients: list[Tensor]) -> Tensor:
        """Returns their norm from before."""
        norm = reduce(torch.add, [gradient.dot(gradient) for gradient in gradients]).sqrt()
        # Dividing by NaN would leave it in the padding between the weights, which no later step overwrites.
        torch._foreach_div_(gradients, (norm / self.max_grad_norm).clamp_min(1).nan_to_num(1))
        return norm
