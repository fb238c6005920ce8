"""Clipping and Adam, over all of an agent's weights as a few vectors. Each may have a first axis of runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from reform_pl.agents.capturing import Captured
from reform_pl.agents.compiling import Compiled

# Each weight starts on a 64-byte boundary. This and the order of the weights are part of the checkpoint format.
_ALIGNMENT = 16


class Group(NamedTuple):
    weights: list[nn.Parameter]
    lr: float
    clipped_alone: bool = False


def clipping(gradients: Sequence[Tensor], alone: Sequence[bool], max_norm: float) -> tuple[Tensor, list[Tensor]]:
    """Each group's gradients [*runs, size] -> the norm of all [*runs], and what to divide each group by [*runs].

    The groups are clipped together, but for those that are clipped `alone`.
    """
    squares = [gradient.square().sum(-1) for gradient in gradients]
    together = sum(square for square, is_alone in zip(squares, alone, strict=True) if not is_alone)
    own: list[Any] = [square if is_alone else together for square, is_alone in zip(squares, alone, strict=True)]
    return sum(squares[1:], squares[0]).sqrt(), [(square.sqrt() / max_norm).clamp_min(1) for square in own]


class _AdamGroup(NamedTuple):
    weights: Tensor  # This and the next three are [*runs, size].
    gradient: Tensor
    mean: Tensor
    square: Tensor
    steps: Tensor  # [*runs]
    betas: tuple[float, float]
    eps: float
    weight_decay: float
    clipped_alone: bool


def _adam(groups: list[_AdamGroup], rates: list[Tensor], max_norm: float, skipped_in_a_row: Tensor) -> Tensor:
    """Returns the gradients' norm [*runs]. A run whose norm is not finite is left as it is."""
    norm, divisors = clipping([one.gradient for one in groups], [one.clipped_alone for one in groups], max_norm)
    moves = (norm < math.inf).to(norm.dtype)[..., None]
    for group, rate, divisor in zip(groups, rates, divisors, strict=True):
        gradient = (group.gradient / divisor[..., None]).nan_to_num(0, 0, 0)
        gradient = gradient + group.weight_decay * group.weights if group.weight_decay else gradient
        group.steps.add_(moves[..., 0])
        group.mean.lerp_(gradient, moves * (1 - group.betas[0]))
        group.square.lerp_(gradient.square(), moves * (1 - group.betas[1]))
        # 1 - beta ** steps, in a form that float32 can bear.
        first, second = (-(group.steps[..., None].clamp_min(1) * math.log(beta)).expm1() for beta in group.betas)
        group.weights.sub_(moves * rate / first * group.mean / ((group.square / second).sqrt() + group.eps))
    skipped_in_a_row.copy_((skipped_in_a_row + 1) * (1 - moves[..., 0]))
    return norm


class FlatAdam(torch.optim.Adam):
    """Makes each group's weights views of one buffer, so that a step is a few operations, not a few for each weight.

    A step clips the gradients first, skips those that are not finite, and reads nothing back from the device.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        max_grad_norm: float | None,
        runs: tuple[int, ...] = (),
        compile: bool = False,
        capture: bool = False,
    ) -> None:
        self.groups, self.max_grad_norm, self.runs = groups, max_grad_norm or math.inf, runs
        self.weights = [weight for group in groups for weight in group.weights]
        self._views: list[Tensor] = []  # Of each weight's place among its group's gradients.
        self._places: list[tuple[int, slice]] = []
        flats = [self._flatten(number, group.weights) for number, group in enumerate(groups)]
        super().__init__([{"params": [f], "lr": g.lr} for f, g in zip(flats, groups, strict=True)], fused=True)
        for flat in flats:
            moments = {name: torch.zeros_like(flat) for name in ("exp_avg", "exp_avg_sq")}
            self.state[flat] = {"step": flat.new_zeros(runs), **moments}
        self.gradient_norm, self.skipped_in_a_row = flats[0].new_zeros(runs), flats[0].new_zeros(runs)
        self._adam: Callable[..., Tensor] = Compiled(_adam) if compile else _adam
        self._captured = Captured(self._descend, flats[0].device, self._graph_state) if capture else None

    def _flatten(self, number: int, weights: list[nn.Parameter]) -> Tensor:
        sizes = [weight.shape[len(self.runs) :].numel() for weight in weights]
        flat, start = weights[0].new_zeros(*self.runs, sum(size + -size % _ALIGNMENT for size in sizes)), 0
        flat.grad = torch.zeros_like(flat)
        for weight, size in zip(weights, sizes, strict=True):
            place, start = slice(start, start + size), start + size + -size % _ALIGNMENT
            weight.data = flat[..., place].view(weight.shape).copy_(weight.detach())
            self._views.append(flat.grad[..., place].view(weight.shape))
            self._places.append((number, place))
        return flat

    def zero_grad(self, set_to_none: bool = True) -> None:
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        rates = [self.skipped_in_a_row.new_full((), group["lr"]) for group in self.param_groups]
        self.gradient_norm = self._captured(rates).clone() if self._captured else self._descend(rates)
        return loss

    def _descend(self, rates: list[Tensor]) -> Tensor:
        groups, gradients = self._adam_groups(), [weight.grad for weight in self.weights]
        still: list[Tensor] = []  # A weight without a gradient stays as it is, as under torch's Adam.
        for index in [index for index, gradient in enumerate(gradients) if gradient is None]:
            (number, place), gradients[index] = self._places[index], torch.zeros_like(self._views[index])
            still += [flat[..., place] for flat in (groups[number].weights, groups[number].mean, groups[number].square)]
        kept = [tensor.clone() for tensor in still]
        torch._foreach_copy_(self._views, gradients)  # type: ignore[arg-type]
        norm = self._adam(groups, rates, self.max_grad_norm, self.skipped_in_a_row)
        for tensor, before in zip(still, kept, strict=True):
            tensor.copy_(before)
        return norm

    def _adam_groups(self) -> list[_AdamGroup]:
        found = []
        for group, ours in zip(self.param_groups, self.groups, strict=True):
            state = self.state[flat := group["params"][0]]
            tensors = flat, flat.grad, state["exp_avg"], state["exp_avg_sq"], state["step"]
            found.append(_AdamGroup(*tensors, group["betas"], group["eps"], group["weight_decay"], ours.clipped_alone))
        return found

    def _graph_state(self) -> object:
        """What a graph of `_descend` takes for granted."""
        held = [*(weight.grad for weight in self.weights), *(one for group in self._adam_groups() for one in group)]
        return [(one.data_ptr(), one.stride()) if isinstance(one, Tensor) else one for one in held]
