"""torch.compile, with a way out where it cannot work."""

import ctypes
import logging
import os
import platform
import shutil
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any, cast

import torch
from lightning import LightningModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor

from reform_pl.agents.replaying import Replayed
from reform_pl.data.batch import Batch

log = logging.getLogger(__name__)

Tensors = dict[str, Tensor]
Objective = Callable[[Batch, Tensors], tuple[Tensor | None, Tensors]]
# Each agent of a process has its own variant of this code, and the default limit is eight.
# Under DDP the graph would be split into buckets, which these small networks do not repay.
_DYNAMO = {"recompile_limit": 256, "optimize_ddp": False}


@cache
def _say_once(cause: str) -> None:
    log.warning("%s, so training runs eagerly, which is slower. compile=false hides this message.", cause)


def _has_cpp_compiler() -> bool:
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


def _keep_freed_memory() -> None:
    """glibc returns large blocks to the system when they are freed, and each update would fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


class Compiled:
    """A pure function of `weights`, a batch and draws, which gives a loss and scalars. Its first call compiles it.

    With `differentiates`, the same graph leaves the weights' gradients, and the loss that it gives is None.
    """

    def __init__(self, function: Objective, weights: Iterable[Tensor], cuda_graphs: bool, differentiates: bool) -> None:
        self._cuda_graphs, self._differentiates = cuda_graphs, differentiates
        self._eager = function
        self._weights = [weight for weight in weights if weight.requires_grad]
        self._ready: Objective | None = None
        self._replayed: Replayed | None = None

    @property
    def works_in_place(self) -> bool:
        """Whether each call overwrites the gradients and scalars of the last."""
        return self._replayed is not None and self._replayed.is_replaying

    def __call__(self, batch: Batch, draws: Tensors) -> tuple[Tensor | None, Tensors]:
        if self._ready is None:
            self._ready = self._compiled(batch, draws)
        if self._cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        return self._ready(batch, draws)

    def _compiled(self, batch: Batch, draws: Tensors) -> Objective:
        if not _has_cpp_compiler():
            _say_once("No C++ compiler was found (install g++, or set CXX)")
            return self._eager
        log.info("Compiling the update. This takes a while the first time; later runs reuse the result.")
        _keep_freed_memory()
        if self._differentiates:
            with suppress(Exception):  # The usual way may work, and says why if it does not.
                return self._in_one_graph(batch, draws)
        try:
            return self._in_two_graphs(batch, draws)
        except Exception as error:
            self._eager(batch, draws)  # A fault of the function itself is raised as it is.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            _say_once(f"Compiling failed ({cause})")
            return self._eager

    def _in_two_graphs(self, batch: Batch, draws: Tensors) -> Objective:
        compiled = _compile(self._eager, self._cuda_graphs)
        with torch._dynamo.config.patch(_DYNAMO):
            # The backward pass is compiled when it first runs. This one leaves no gradients behind.
            torch.autograd.grad(compiled(batch, draws)[0], self._weights, allow_unused=True)
        return compiled

    def _in_one_graph(self, batch: Batch, draws: Tensors) -> Objective:
        function, weights, drawn, names = self._eager, self._weights, list(draws), list[str]()

        def differentiated(batch: Batch, draws: Tensors) -> tuple[list[str], Tensor, Any]:
            loss, scalars = function(batch, draws)
            values = torch.stack([value.float() for value in scalars.values()])
            return list(scalars), values, torch.autograd.grad(cast(Tensor, loss), weights, allow_unused=True)

        compiled = _compile(differentiated, cuda_graphs=False)

        def of_tensors(*tensors: Tensor) -> list[Tensor | None]:
            given = Batch(*tensors[: len(batch)]), dict(zip(drawn, tensors[len(batch) :], strict=True))
            with torch._dynamo.config.patch(_DYNAMO | {"trace_autograd_ops": True}):
                names[:], values, gradients = compiled(*given)
            return [values, *gradients]

        last: list[Tensor | None] = []
        scalars: Tensors = {}

        def leaving_gradients(batch: Batch, draws: Tensors) -> tuple[None, Tensors]:
            nonlocal last, scalars
            results = replayed(*batch, *(draws[name] for name in drawn))
            if results is not last:
                last, scalars = results, dict(zip(names, cast(Tensor, results[0]).unbind(), strict=True))
            if weights[0].grad is None or weights[0].grad is not results[1]:  # Else a replay has filled them in place.
                for weight, gradient in zip(weights, results[1:], strict=True):
                    weight.grad = gradient
            return None, scalars

        self._replayed = replayed = Replayed(of_tensors, *batch, *draws.values())
        return leaving_gradients


def _compile(function: Callable[..., Any], cuda_graphs: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "triton.cudagraphs": cuda_graphs,
        # Most tensors between the networks are too small to repay a second thread, or a check of their strides.
        "cpp.min_chunk_size": 16384,
        "size_asserts": False,
        "alignment_asserts": False,
    }
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


def watches_backward(agent: LightningModule) -> bool:
    """Whether anything of the user's would miss Lightning's backward pass."""
    watchers = [*agent.trainer.callbacks, agent]  # type: ignore[attr-defined]
    hooks = (is_overridden(hook, one) for hook in ("on_before_backward", "on_after_backward") for one in watchers)
    return any(hooks) or any(weight._backward_hooks for weight in agent.parameters())
