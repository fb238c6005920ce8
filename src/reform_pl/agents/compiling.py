"""torch.compile, with a way out where it cannot work."""

import ctypes
import logging
import os
import platform
import shutil
import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger(__name__)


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
    """A pure function of `weights` whose first result is a loss. Its first call compiles it, forward and backward."""

    def __init__(self, function: Callable[..., Any], weights: Iterable[Tensor], cuda_graphs: bool) -> None:
        self._cuda_graphs = cuda_graphs
        self._eager = function
        self._weights = [weight for weight in weights if weight.requires_grad]
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._ready is None:
            self._ready = self._compile(arguments)
        if self._cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        return self._ready(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if not _has_cpp_compiler():
            _say_once("No C++ compiler was found (install g++, or set CXX)")
            return self._eager
        log.info("Compiling the update. This takes a while the first time; later runs reuse the result.")
        _keep_freed_memory()
        options: dict[str, Any] = {
            "triton.cudagraphs": self._cuda_graphs,
            # Most tensors between the networks are too small to repay a second thread, or a check of their strides.
            "cpp.min_chunk_size": 16384,
            "size_asserts": False,
            "alignment_asserts": False,
        }
        try:
            compiled = torch.compile(self._eager, fullgraph=True, dynamic=False, options=options)
            # Each agent of a process has its own variant of this code, and the default limit is eight.
            # Under DDP the graph would be split into buckets, which these small networks do not repay.
            with torch._dynamo.config.patch(recompile_limit=256, optimize_ddp=False):
                # The backward pass is compiled when it first runs. This one leaves no gradients behind.
                torch.autograd.grad(compiled(*arguments)[0], self._weights, allow_unused=True)
        except Exception as error:
            self._eager(*arguments)  # A fault of the function itself is raised as it is.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            _say_once(f"Compiling failed ({cause})")
            return self._eager
        return compiled
