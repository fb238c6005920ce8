"""Adam over all of an agent's weights as one vector."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

# Each weight starts on a 64-byte boundary. This and the order of the weights are part of the checkpoint format.
_ALIGNMENT = 16


class FlatAdam(torch.optim.Adam):
    """Makes the weights views of one buffer, so that clipping and Adam are one operation each, not one per weight.

    A step clips the norm of all gradients together. If that norm is not finite, it changes nothing.
    """

    def __init__(self, weights: Iterable[nn.Parameter], lr: float, max_grad_norm: float) -> None:
        self.weights = list(weights)
        self.max_grad_norm = max_grad_norm
        sizes = [-(-weight.numel() // _ALIGNMENT) * _ALIGNMENT for weight in self.weights]
        flat = self.weights[0].new_zeros(sum(sizes))
        flat.grad = self._gradient = torch.zeros_like(flat)
        self._gradients = self._views(self._gradient, sizes)
        for weight, view in zip(self.weights, self._views(flat, sizes), strict=True):
            weight.data = view.copy_(weight.detach())
        super().__init__([flat], lr=lr, fused=True)
        self.gradient_norm = self.found_inf = flat.new_zeros(())

    def _views(self, flat: Tensor, sizes: list[int]) -> list[Tensor]:
        return [part[: w.numel()].view(w.shape) for part, w in zip(flat.split(sizes), self.weights, strict=True)]

    def zero_grad(self, set_to_none: bool = True) -> None:
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in self.weights]
        torch._foreach_copy_(self._gradients, gradients)
        self.gradient_norm = self._gradient.dot(self._gradient).sqrt()
        # Fused Adam divides by `grad_scale` and does nothing where `found_inf` is set, both without a host read.
        self.grad_scale = (self.gradient_norm / self.max_grad_norm).clamp_min(1)
        self.found_inf = self.gradient_norm.lt(torch.inf).logical_not().float()
        super().step()
        return loss
