"""Clipping and Adam, over all of an agent's weights as a few vectors. Each may have a first axis of runs."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from reform_pl.agents.capturing import Captured
from reform_pl.agents.compiling import Compiled, unguarded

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


def _adam(alone: list[bool], max_norm: float, rates: Tensor, skipped_in_a_row: Tensor, *state: Tensor) -> Tensor:
    """Returns the gradients' norm [*runs]. A run whose norm is not finite is left as it is.

    For each group, `rates` has a row of `_rates`, and `state` has its weights, gradient and two moments [*runs, size],
    and then its steps [*runs].
    """
    norm, divisors = clipping(state[1::5], alone, max_norm)
    moves = (norm < math.inf).to(norm.dtype)
    for number, ((lr, new1, new2, eps, decay), divisor) in enumerate(zip(rates, divisors, strict=True)):
        weights, gradient, mean, square, steps = state[5 * number : 5 * number + 5]
        # 1 - beta ** steps, in a form that float32 can bear.
        first, second = (-((steps + 1) * (-new).log1p()).expm1() for new in (new1, new2))
        # Stacked, or the compiler would work them out again for each weight.
        factors = torch.stack([1 / divisor, moves * lr / first, 1 / second, moves * new1, moves * new2])
        scale, size, unbias, to_mean, to_square = factors[..., None]
        gradient = torch.where(to_mean > 0, (scale * gradient).addcmul_(decay, weights), 0)
        mean.addcmul_(to_mean, gradient - mean)
        square.addcmul_(to_square, gradient.square_().sub_(square))
        weights.addcdiv_(size * mean, (unbias * square).sqrt_().add_(eps), value=-1)
        steps.add_(moves)
    skipped_in_a_row.copy_((skipped_in_a_row + 1) * (1 - moves))
    return norm


def _rates(group: dict[str, Any]) -> list[float]:
    return [group["lr"], *(1 - beta for beta in group["betas"]), group["eps"], group["weight_decay"]]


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
        self.runs, self.weights = runs, [weight for group in groups for weight in group.weights]
        self._views: list[Tensor] = []  # Of each weight's place among its group's gradients.
        self._places: list[tuple[int, slice]] = []
        flats = [self._flatten(number, group.weights) for number, group in enumerate(groups)]
        super().__init__([{"params": [f], "lr": g.lr} for f, g in zip(flats, groups, strict=True)], fused=True)
        for flat in flats:
            moments = {name: torch.zeros_like(flat) for name in ("exp_avg", "exp_avg_sq")}
            self.state[flat] = {"step": flat.new_zeros(runs), **moments}
        self.gradient_norm, self.skipped_in_a_row = flats[0].new_zeros(runs), flats[0].new_zeros(runs)
        adam = partial(_adam, [group.clipped_alone for group in groups], max_grad_norm or math.inf)
        self._adam: Callable[..., Tensor] = Compiled[Tensor](adam, unguarded) if compile else adam
        self._rates: tuple[object, Tensor] = None, flats[0]  # As numbers, and on the device.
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
        if (numbers := list(map(_rates, self.param_groups))) != self._rates[0]:
            self._rates = numbers, torch.tensor(numbers).to(self.skipped_in_a_row, non_blocking=True)
        rates = self._rates[1]
        self.gradient_norm = self._captured(rates).clone() if self._captured else self._descend(rates)
        return loss

    def _descend(self, rates: Tensor) -> Tensor:
        state, gradients = self._tensors(), [weight.grad for weight in self.weights]
        still: list[Tensor] = []  # A weight without a gradient stays as it is, as under torch's Adam.
        for index in [index for index, gradient in enumerate(gradients) if gradient is None]:
            (number, place), gradients[index] = self._places[index], torch.zeros_like(self._views[index])
            still += [flat[..., place] for flat in state[5 * number : 5 * number + 4]]
        kept = [tensor.clone() for tensor in still]
        torch._foreach_copy_(self._views, gradients)  # type: ignore[arg-type]
        norm = self._adam(rates, self.skipped_in_a_row, *state)
        for tensor, before in zip(still, kept, strict=True):
            tensor.copy_(before)
        return norm

    def _tensors(self) -> list[Tensor]:
        states = ((flat, self.state[flat]) for group in self.param_groups for flat in group["params"])
        return [one for flat, s in states for one in (flat, flat.grad, s["exp_avg"], s["exp_avg_sq"], s["step"])]

    def _graph_state(self) -> object:
        """What a graph of `_descend` takes for granted."""
        held = [*(weight.grad for weight in self.weights), *self._tensors()]
        return [one is not None and (one.data_ptr(), one.stride()) for one in held]
