"""An agent's losses as a fixed program, which a CUDA graph can replay and a stack's runs can share.

A trace holds every Python number and branch that the losses use. So equal traces are the same losses, and a trace stays
true until something that the agent holds is changed.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from operator import is_
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only

from reform_pl.agents.losses import Draws, Scalars
from reform_pl.data.batch import Batch

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

_INDEX = torch.ops.aten.index.Tensor
Tensors = dict[str, Tensor]
# The total loss, every scalar to log, and the gradient of each trained weight that has one, by the weight's name.
Differentiated = tuple[Tensor, Scalars, Tensors]


def tensors_of(module: nn.Module) -> Tensors:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def tensors_in(nested: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def gradients_of(total: Tensor, tensors: Tensors) -> Tensors:
    weights = {name: tensor for name, tensor in tensors.items() if tensor.requires_grad}
    found = torch.autograd.grad(total, list(weights.values()), allow_unused=True)
    return {name: gradient for name, gradient in zip(weights, found, strict=True) if gradient is not None}


def form_of(inputs: Any) -> object:
    """All of nested `inputs` but their tensors' values."""
    leaves, nesting = tree_flatten(inputs)
    return nesting, [(leaf.shape, leaf.dtype) if isinstance(leaf, Tensor) else leaf for leaf in leaves]


class PureObjective(nn.Module):
    """An agent's code, for any run's tensors."""

    def __init__(self, agent: "Agent") -> None:
        super().__init__()
        self.agent = agent
        # Torch's own handling of tied weights cannot put back a module that is reached by two names.
        names = {id(tensor): name for name, tensor in tensors_of(agent).items()}
        self._names = {
            f"{path}.{name}": names[id(tensor)]
            for path, module in self.named_modules()
            for name, tensor in chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
        }

    def forward(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        return self.agent.objective(batch, draws)

    def differentiate(self, tensors: Tensors, inputs: tuple[Batch, Draws], stacked: bool = False) -> Differentiated:
        """If `stacked`, each tensor has a first axis of runs. They share no weight, so each gets its own gradient."""

        def objective(tensors: Tensors, inputs: tuple[Batch, Draws]) -> tuple[Tensor, Scalars]:
            named = {path: tensors[name] for path, name in self._names.items()}
            return torch.func.functional_call(self, named, inputs, tie_weights=False)

        tensors = {name: one.detach().requires_grad_(self._trains(name)) for name, one in tensors.items()}
        axes = tree_map(lambda leaf: None if leaf is None else 0, inputs)
        with torch.enable_grad():
            total, scalars = (torch.vmap(objective, (0, axes)) if stacked else objective)(tensors, inputs)
            return total.sum().detach(), scalars, gradients_of(total.sum(), tensors)

    def _trains(self, name: str) -> bool:
        path, _, last = name.rpartition(".")
        return getattr(self.agent.get_submodule(path), last).requires_grad


class Trace(TorchDispatchMode):
    """Notes each of torch's operations that runs within it, and where its operands came from."""

    def __init__(self, inputs: Any) -> None:
        super().__init__()
        self.digest = hashlib.sha256(repr(form_of(inputs)).encode())
        self.nbytes = 0  # Of all that it computes, which is more than it ever holds at once.
        self._known = {id(one): (f"input {place}", one) for place, one in enumerate(tensors_in(inputs))}

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        has_a_mask = any(one.dtype == torch.bool for one in tensors_in(arguments[1:]))
        is_ragged = torch.Tag.dynamic_output_shape in operation.tags and (operation != _INDEX or has_a_mask)
        if is_ragged or torch.Tag.data_dependent_output in operation.tags:
            raise RuntimeError(f"the losses read a tensor's value, in {operation}")
        self.digest.update(repr((operation, tree_map_only(Tensor, self._name, (arguments, keywords)))).encode())
        results = operation(*arguments, **keywords or {})
        for result in tensors_in(results):
            self._known.setdefault(id(result), (f"value {len(self._known)}", result))
            self.nbytes += 0 if operation.is_view else result.nbytes
        return results

    def _name(self, tensor: Tensor) -> object:
        """One that is neither an input nor worked out from them is a constant."""
        return self._known[id(tensor)][0] if id(tensor) in self._known else (tensor.dtype, tensor.tolist())


def trace(agent: "Agent", batch: Batch, draws: Draws) -> tuple[str, int]:
    """A digest and `Trace.nbytes`. It leaves the agent and the generators as they are.

    It raises if the losses read a tensor's value or the Trainer.
    """
    tensors = tensors_of(agent) | {name: buffer.clone() for name, buffer in agent.named_buffers()}
    with without_a_trainer(agent), keeping_the_generators(agent.device), Trace((tensors, batch, draws)) as traced:
        PureObjective(agent).differentiate(tensors, (batch, draws))
    return traced.digest.hexdigest(), traced.nbytes


def keeping_the_generators(device: torch.device) -> Any:
    return torch.random.fork_rng([device] if device.type == "cuda" else [])


class _NoTrainer:
    """With none at all, `self.global_step` would quietly be 0."""

    def __getattr__(self, name: str) -> Any:
        raise RuntimeError(f"the agent reads the Trainer's {name}")


@contextmanager
def without_a_trainer(agent: "Agent") -> Iterator[None]:
    try:
        trainer = agent.trainer
    except RuntimeError:
        trainer = None
    agent.trainer = _NoTrainer()  # type: ignore[assignment]
    try:
        yield
    finally:
        agent.trainer = trainer


class Changes:
    """Notices an attribute that is set anywhere within a module, an item that is added, and a weight that is frozen."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._count = module, 0
        self._look()

    def count(self) -> int:
        """How many calls have found any."""
        if len(now := self._contents()) != len(self._seen) or not all(map(is_, now, self._seen)):
            self._count += 1
            self._look()
        return self._count

    def _look(self) -> None:
        self._containers, self._weights = list(_containers(self._module, set())), list(self._module.parameters())
        self._seen = self._contents()

    def _contents(self) -> list[Any]:
        return [*chain.from_iterable(self._containers), *(weight.requires_grad for weight in self._weights)]


def _containers(value: Any, seen: set[int]) -> Iterator[Iterable[Any]]:
    """A live view of each list, dict and object that `value` leads to, but for Lightning's and torch's own books."""
    if id(value) in seen or isinstance(value, Tensor | type | ModuleType):
        return
    seen.add(id(value))
    if isinstance(value, list | tuple | set):
        yield value
        inside = list(value)
    elif (held := value if isinstance(value, dict) else getattr(value, "__dict__", None)) is not None:
        yield held.values()
        inside = [one for key, one in held.items() if key not in _BOOKS]
    else:
        return
    for one in inside:
        yield from _containers(one, seen)


_BOOKS = {"_trainer", "_update", *(name for name in vars(nn.Module()) if "hook" in name)}
