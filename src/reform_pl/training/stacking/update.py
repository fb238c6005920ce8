"""One update of several runs: their losses under vmap, and Adam and the moving averages with an axis of runs."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from reform_pl.agents.compiling import compile_whole, report_failed
from reform_pl.agents.losses import Draws, Scalars
from reform_pl.data.batch import Batch
from reform_pl.training.stacking.inputs import Feed, Inputs, picked
from reform_pl.training.stacking.state import AdamGroup, RunState

_WARM_UPS = 3


class Objective(nn.Module):
    """One run's code, for any run's tensors."""

    def __init__(self, run: RunState) -> None:
        super().__init__()
        self.agent, self._rounding = run.agent, run.rounding
        # Torch's own handling of tied weights cannot put back a module that is reached by two names.
        names = {id(tensor): name for name, tensor in run.tensors().items()}
        self._names = {
            f"{path}.{name}": names[id(tensor)]
            for path, module in self.named_modules()
            for name, tensor in chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
        }

    def forward(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        with self._rounding():
            return self.agent.objective(batch, draws)

    def of(self, tensors: dict[str, Tensor], columns: Sequence[Tensor], draws: Draws) -> tuple[Tensor, Scalars]:
        named = {path: tensors[name] for path, name in self._names.items()}
        return torch.func.functional_call(self, named, (Batch(*cast(Any, columns)), draws), tie_weights=False)


class StackedUpdate:
    """Holds a copy of each run's state in a slot. Calling it reads nothing back from the device."""

    def __init__(self, runs: Sequence[RunState], feeds: Sequence[Feed], step: int, compile: bool, capture: bool):
        self.runs, self.layout, self.options = runs, runs[0].layout, runs[0].agent.options
        self.objective, self.inputs = Objective(runs[0]), Inputs(feeds, step)
        self.flats = [torch.stack(each) for each in zip(*(run.flats for run in runs), strict=True)]
        self._step = torch.tensor(step, device=self.flats[0].device)
        self.inputs.fill_for(step)
        arguments = (self.flats, self.inputs.batches, self.inputs.draws, self._step)
        # Two graphs: in one, torch 2.11 would step the weights before the target networks have read them.
        differentiate, descend = self._differentiate, self._descend
        if compile:
            differentiate = _compiled(differentiate, *arguments)
            descend = _compiled(
                descend,
                self.flats,
                [self.flats[one.weights].clone() for one in self.layout.groups],
                self._step,
                announces=False,
            )

        def update() -> Scalars:
            gradients, scalars = differentiate(*arguments)
            return scalars | {"gradient_norm": descend(arguments[0], gradients, arguments[3])}

        self._call: Callable[[], Scalars] = update
        if capture:
            self._call = _captured(self._call, self._step.device)
        self.rewind(step)

    def __call__(self) -> Scalars:
        """Each scalar is [runs], and is overwritten by the next call."""
        if self.inputs.feeds[0].reads_weights:
            for slot in self.active:
                self.store(slot)
        self.inputs.fill_for(self.step)
        self.step += 1
        return self._call()

    def rewind(self, step: int) -> None:
        """Begin again from the runs' own tensors."""
        self.step, self.active = step, list(range(len(self.runs)))
        self._step.fill_(step)
        for slot in self.active:
            self.load(slot)

    def load(self, slot: int) -> None:
        torch._foreach_copy_([rows[slot] for rows in self.flats], self.runs[slot].flats)

    def store(self, slot: int) -> None:
        torch._foreach_copy_(self.runs[slot].flats, [rows[slot] for rows in self.flats])

    def skipped_in_a_row(self) -> list[int]:
        return self.layout.skipped_in_a_row.among(self.flats).long().tolist()

    def skipped(self) -> list[int]:
        """Of all updates so far. Adam counts the others."""
        return (self.step - self.flats[self.layout.groups[0].steps][:, 0].long()).tolist()

    def _differentiate(
        self, flats: list[Tensor], batches: list[Tensor], draws: Draws, step: Tensor
    ) -> tuple[list[Tensor], Scalars]:
        """`Agent.training_step`, up to the optimiser's step. Each of `flats` is [runs, size], and changes in place."""
        layout = self.layout
        tensors = {name: place.among(flats) for name, place in layout.named.items()}
        weights = {
            name: tensors[name].detach().requires_grad_() for names in layout.networks.values() for name in names
        }
        columns, draws = [picked(one, step) for one in batches], {key: picked(one, step) for key, one in draws.items()}
        totals, scalars = torch.vmap(self.objective.of)(tensors | weights, columns, draws)
        # The runs share no weight, so the gradient of the sum is each run's own.
        found = torch.autograd.grad(totals.sum(), list(weights.values()), allow_unused=True, materialize_grads=True)
        gradients = [self._flattened(dict(zip(weights, found, strict=True)), group, flats) for group in layout.groups]
        by_flat = {group.weights: gradient for group, gradient in zip(layout.groups, gradients, strict=True)}
        for network, names in layout.networks.items():  # A network's weights lie side by side.
            first, last = layout.named[names[0]], layout.named[names[-1]]
            part = by_flat[first.flat][:, first.start : last.start + last.shape.numel()]
            scalars[f"gradient_norm/{network}"] = part.square().sum(1).sqrt()

        for target, source in layout.targets:
            flats[target.flat].lerp_(source.among(flats), self.runs[0].agent.target_rate(step))
        for copy, source in layout.copied:
            copy.among(flats).copy_(source.among(flats))
        return gradients, scalars

    def _descend(self, flats: list[Tensor], gradients: list[Tensor], step: Tensor) -> Tensor:
        """The rest of it, which also counts the `step`. Gives the gradients' norms [runs]."""
        norm = self._step_adam(flats, gradients)
        for average, source in self.layout.averaged:
            flats[average.flat].lerp_(source.among(flats), 1 / (1 + self.options.averaging * step))
        step.add_(1)
        return norm

    def _flattened(self, gradients: dict[str, Tensor], group: AdamGroup, flats: list[Tensor]) -> Tensor:
        """[runs, size], laid out as the group's weights are."""
        runs, size = flats[group.weights].shape
        names = [name for name in gradients if self.layout.named[name].flat == group.weights]
        ends = [*(self.layout.named[name].start for name in names[1:]), size]
        parts = []
        for name, end in zip(names, ends, strict=True):
            parts.append(part := gradients[name].reshape(runs, -1))
            if gap := end - self.layout.named[name].start - part.shape[1]:
                parts.append(part.new_zeros(runs, gap))
        return torch.cat(parts, 1)

    def _step_adam(self, flats: list[Tensor], gradients: list[Tensor]) -> Tensor:
        """`FlatAdam.step`, in which each run is clipped and skipped by itself. Gives the gradients' norms [runs]."""
        groups, squares = self.layout.groups, [one.square().sum(1, keepdim=True) for one in gradients]
        together = reduce(
            torch.add, [one for one, group in zip(squares, groups, strict=True) if not group.clipped_alone]
        )
        norm = reduce(torch.add, squares).sqrt()
        is_finite = norm < torch.inf
        for group, gradient, square in zip(groups, gradients, squares, strict=True):
            weights, first, second, count = (flats[number] for number in group[:4])
            length = (square if group.clipped_alone else together).sqrt()
            gradient = gradient / (length / (self.options.max_grad_norm or math.inf)).clamp_min(1)
            count.add_(is_finite)
            first.copy_(torch.where(is_finite, first.lerp(gradient, 1 - group.betas[0]), first))
            second.copy_(torch.where(is_finite, second.lerp(gradient.square(), 1 - group.betas[1]), second))
            # 1 - beta ** count, in a form that float32 can bear.
            corrections = [-(count * math.log(beta)).expm1() for beta in group.betas]
            move = (group.lr / corrections[0]) * first / (second.sqrt() / corrections[1].sqrt() + group.eps)
            weights.sub_(torch.where(is_finite, move, 0))
        skipped = self.layout.skipped_in_a_row.among(flats)
        skipped.copy_(torch.where(is_finite[:, 0], 0, skipped + 1))
        return norm[:, 0]


def _compiled(function: Callable[..., Any], *example: Any, announces: bool = True) -> Callable[..., Any]:
    """Traced first, since torch.compile cannot take a backward pass, and would pick the CPU's kernel."""
    traced = make_fx(lambda *given: function(*given))(*example).forward
    try:
        if compiled := compile_whole(traced, announces=announces):
            compiled(*example)  # What this changes is rewound.
            return compiled
    except Exception as error:  # As without Triton. The plain update can still be captured.
        report_failed(error)
    return function


def _captured(call: Callable[[], Scalars], device: torch.device) -> Callable[[], Scalars]:
    with torch.cuda.device(device):
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):  # Compiling, tuning and cuBLAS's set-up must all be over before the capture.
            for _ in range(_WARM_UPS):
                call()
        torch.cuda.current_stream().wait_stream(stream)
        # Other threads write logs and checkpoints meanwhile.
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            scalars = call()

    def replay(_kept: object = call) -> Scalars:  # The graph reads the constants that `call` holds.
        graph.replay()
        return scalars

    return replay
