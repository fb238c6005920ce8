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
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_map

from reform_pl.agents.losses import Draws, Scalars
from reform_pl.data.batch import Batch

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

Tensors = dict[str, Tensor]
# The total loss, every scalar to log, and the gradient of each trained weight that has one, by the weight's name.
Differentiated = tuple[Tensor, Scalars, Tensors]


def tensors_of(module: nn.Module) -> Tensors:
    return dict(module.named_parameters()) | dict(module.named_buffers())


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


class Trace(NamedTuple):
    digest: str
    nbytes: int  # Of all that it computes, which is more than it ever holds at once.


def trace(agent: "Agent", batch: Batch, draws: Draws) -> Trace:
    """Raises if the losses read a tensor's value or the Trainer. It leaves the agent and the generators as they are."""
    tensors = tensors_of(agent) | {name: buffer.clone() for name, buffer in agent.named_buffers()}
    objective = PureObjective(agent)
    with without_a_trainer(agent), keeping_the_generators(agent.device):
        graph = make_fx(lambda *given: objective.differentiate(*given))(tensors, (batch, draws))
    digest = hashlib.sha256(repr([graph.code, form_of((tensors, batch, draws))]).encode())
    for constant in graph.graph.find_nodes(op="get_attr"):
        digest.update(repr(getattr(graph, str(constant.target)).tolist()).encode())
    values = (node.meta.get("val") for node in graph.graph.nodes if not getattr(node.target, "is_view", False))
    return Trace(digest.hexdigest(), sum(value.nbytes for value in values if isinstance(value, Tensor)))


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
