"""torch.compile, with a way out where it cannot work."""

import ctypes
import logging
import mmap
import os
import platform
import shutil
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from reform_pl.data.batch import Batch
from reform_pl.utils.errors import first_line

log = logging.getLogger(__name__)

Tensors = dict[str, Tensor]
Objective = Callable[[Batch, Tensors], tuple[Tensor, Tensors]]


@cache
def _say_once(cause: str) -> None:
    log.warning("%s, so training runs eagerly, which is slower. compile=false hides this message.", cause)


def report_failed(error: Exception) -> None:
    _say_once(f"Compiling failed ({first_line(error)})")


def _has_cpp_compiler() -> bool:
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


@cache
def _keep_freed_memory() -> None:
    """glibc returns large blocks to the system when they are freed, and each update would fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        libc, trim_threshold, most_mappings, size = ctypes.CDLL(None), -1, -4, 1 << 29
        libc.mallopt(trim_threshold, 2**31 - 1)
        libc.mallopt(most_mappings, 0)
        libc.valloc.restype = ctypes.c_void_p  # The heap's next pages, which cost nothing until used, are to be huge.
        libc.madvise(room := ctypes.c_void_p(libc.valloc(size)), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
        libc.free(room)


def compile_whole(
    function: Callable[..., Any], cuda_graphs: bool = False, announces: bool = True
) -> Callable[..., Any] | None:
    """As one graph of fixed shapes, or None where there is no compiler."""
    if not _has_cpp_compiler():
        _say_once("No C++ compiler was found (install g++, or set CXX)")
        return None
    if announces:
        log.info("Compiling the update. This takes a while the first time; later runs reuse the result.")
    _keep_freed_memory()
    # Most tensors between the networks are too small to repay a second thread, or a check of their strides.
    options: dict[str, Any] = {"cpp.min_chunk_size": 16384, "size_asserts": False, "alignment_asserts": False}
    options["triton.cudagraphs"] = cuda_graphs
    # Each agent of a process has its own variant of this code, and the default limit is eight.
    torch.compiler.config.recompile_limit = max(256, torch.compiler.config.recompile_limit)
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


class Compiled:
    """A pure function of a module's weights, a batch and draws, which gives a loss and scalars.

    Its first call compiles it. Where that cannot work, it says why and runs eagerly.
    """

    def __init__(self, function: Objective, module: nn.Module, cuda_graphs: bool) -> None:
        self._eager, self._weights = function, [weight for weight in module.parameters() if weight.requires_grad]
        self._buffers = list(module.buffers())
        self._cuda_graphs = cuda_graphs and self._weights[0].is_cuda
        self._ready = function if self._weights[0].is_mps else None  # Torch's compiler for Apple's GPUs is a prototype.

    def __call__(self, batch: Batch, draws: Tensors) -> tuple[Tensor, Tensors]:
        if self._ready is None:
            self._ready = self._compiled(batch, draws)
        if not self._cuda_graphs:
            return self._ready(batch, draws)
        torch.compiler.cudagraph_mark_step_begin()
        total, scalars = self._ready(batch, draws)
        # The next replay writes over a graph's outputs, and callbacks keep theirs.
        return total, dict(zip(scalars, torch.stack([one.float() for one in scalars.values()]), strict=True))

    def _compiled(self, batch: Batch, draws: Tensors) -> Objective:
        if self._cuda_graphs:  # An earlier agent's graphs hand on its weights, if ours lie where those did.
            torch.compiler.reset()
        if not (compiled := compile_whole(self._eager, self._cuda_graphs)):
            return self._eager
        kept = [buffer.clone() for buffer in self._buffers]
        try:  # The backward pass is compiled when it first runs. This one leaves no gradients behind.
            with torch.random.fork_rng([self._weights[0].device] if self._weights[0].is_cuda else []):
                torch.autograd.grad(compiled(batch, draws)[0], self._weights, allow_unused=True)
        except Exception as error:
            self._eager(batch, draws)  # A fault of the function itself is raised as it is.
            report_failed(error)
            return self._eager
        finally:  # A batch norm would have counted this batch twice.
            for buffer, before in zip(self._buffers, kept, strict=True):
                buffer.copy_(before)
        return compiled
