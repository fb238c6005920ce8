"""Layers that can be stacked into an ensemble and called with their weights frozen."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_GELU_LINEAR = 2 * math.sqrt(2 / math.pi)
_GELU_CUBIC = 0.044715 * _GELU_LINEAR
_NARROW = 8  # A tensor core's tile.


def gelu(x: Tensor) -> Tensor:
    """GELU in its tanh form."""
    if torch.compiler.is_compiling():
        # (1 + tanh u) / 2 = sigmoid(2u), which compiles to a much cheaper kernel.
        return x * torch.sigmoid(x * (_GELU_LINEAR + _GELU_CUBIC * x * x))
    return functional.gelu(x, approximate="tanh")


def product(x: Tensor, weight: Tensor) -> Tensor:
    """x @ weight. On a GPU a narrow one is a sum, which fuses with its neighbours, and not a call of its own."""
    if x.is_cuda and min(weight.shape[-2:]) <= _NARROW:
        return (x.unsqueeze(-1) * weight.unsqueeze(-3)).sum(-2)
    return x @ weight


class Layer(nn.Module):
    """A weight and a bias. In an ensemble both have a leading axis of members."""

    weight: nn.Parameter
    bias: nn.Parameter

    def tensors(self, frozen: bool) -> tuple[Tensor, Tensor]:
        return (self.weight.detach(), self.bias.detach()) if frozen else (self.weight, self.bias)


class Dense(Layer):
    """weight [*ensemble, outputs, inputs], Xavier-uniform; bias [*ensemble, outputs], zero."""

    def __init__(self, inputs: int, outputs: int, ensemble: tuple[int, ...] = ()) -> None:
        super().__init__()
        bound = math.sqrt(6 / (inputs + outputs))
        self.weight = nn.Parameter(torch.empty(*ensemble, outputs, inputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(*ensemble, outputs))

    def forward(self, x: Tensor, frozen: bool = False) -> Tensor:
        """[*ensemble, batch, inputs] -> [*ensemble, batch, outputs]"""
        weight, bias = self.tensors(frozen)
        return product(x, weight.mT) + bias.unsqueeze(-2)


class LayerNorm(Layer):
    def __init__(self, width: int, ensemble: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(*ensemble, width))
        self.bias = nn.Parameter(torch.zeros(*ensemble, width))

    def forward(self, x: Tensor, frozen: bool = False) -> Tensor:
        weight, bias = self.tensors(frozen)
        return functional.layer_norm(x, x.shape[-1:], eps=1e-6) * weight.unsqueeze(-2) + bias.unsqueeze(-2)
