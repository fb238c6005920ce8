"""The fast path is trusted only once it has agreed with the plain one."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from reform_pl.training.stacking.inputs import Feed
from reform_pl.training.stacking.state import RunState
from reform_pl.training.stacking.update import Objective, StackedUpdate

_UPDATES = 3
# For losses and gradients, as a fraction of their size. Rounding can flip a row's reflection or its best candidate.
_TOLERANCES = {"fp32": 0.01, "tf32": 0.05, "bf16": 0.2}


def can_share(run: RunState, feed: Feed, model: RunState) -> bool:
    """Whether `model`'s code, given `run`'s tensors, gives `run`'s losses. Agents may differ in more than tensors."""
    if run.layout != model.layout:
        return False
    batch, draws = feed.at(0)
    with torch.no_grad():  # On copies, since a pass may change a buffer.
        ours, theirs = (
            Objective(one).of({name: tensor.clone() for name, tensor in run.tensors().items()}, batch.tensors, draws)[1]
            for one in (run, model)
        )
    return ours.keys() == theirs.keys() and all(ours[name].isclose(theirs[name], 1e-6, 0, True) for name in ours)


class _Activations(TorchFunctionMode):
    nbytes = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        self.nbytes += result.nbytes if isinstance(result, Tensor) and result.requires_grad else 0
        return result


def bytes_in_a_stack(run: RunState, feed: Feed) -> int:
    """A generous estimate, which leaves room for gradients and for a CUDA graph's own pool."""
    batch, draws = feed.at(0)
    copies = {name: tensor.clone() for name, tensor in run.tensors().items()}
    with _Activations() as activations:
        Objective(run).of(copies, batch.tensors, draws)
    inputs = sum(tensor.untyped_storage().nbytes() for tensor in (*batch.tensors, *draws.values()))
    return 2 * (activations.nbytes + sum(flat.nbytes for flat in run.flats)) + inputs


def disagreement(update: StackedUpdate, precision: str) -> str | None:
    """Makes a few updates both ways, for the first run and the last, and then undoes them."""
    start, tolerance = update.step, _TOLERANCES[precision]
    kept = {slot: [flat.clone() for flat in update.runs[slot].flats] for slot in (0, len(update.runs) - 1)}
    moments = {number for group in update.layout.groups for number in (group.first_moment, group.second_moment)}
    update.active = []  # So that no run's own tensors are written to.
    try:
        for step in range(start, start + _UPDATES):
            found = update()
            for slot in kept:
                run, before = update.runs[slot], [flat.clone() for flat in update.runs[slot].flats]
                expected = run.plain_update(*update.inputs.feeds[slot].at(step), step)
                for name in (name for name in expected if name.startswith("loss/") or name == "gradient_norm"):
                    # A loss such as -Q may lie near zero, where no fraction of it is a fair measure.
                    if not expected[name].isclose(found[name][slot], tolerance, 0.1 * tolerance, True):
                        return f"its {name} is {found[name][slot]:.4g}, and the plain update's is {expected[name]:.4g}"
                for number, (old, new, rows) in enumerate(zip(before, run.flats, update.flats, strict=True)):
                    # Adam's step has the sign of a gradient, however near to zero that is.
                    allowed = tolerance if number in moments else 1.5 * tolerance**0.5
                    if not _moved_alike(old, new, rows[slot], allowed):
                        return "it does not change the weights as the plain update does"
                update.load(slot)
        return None
    finally:
        for slot, flats in kept.items():
            torch._foreach_copy_(update.runs[slot].flats, flats)
        update.rewind(start)


def _moved_alike(old: Tensor, expected: Tensor, found: Tensor, tolerance: float) -> bool:
    old, expected, found = (tensor.double().nan_to_num(0, 0, 0) for tensor in (old, expected, found))
    return bool((found - expected).norm() <= tolerance * (expected - old).norm() + 1e-6 * expected.norm())
