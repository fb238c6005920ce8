"""torch.compile, with a way out where it cannot work."""

import ctypes
import logging
import os
import platform
import shutil
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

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
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 29)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


class Compiled:
    """A pure function, compiled as one graph on its first call."""

    def __init__(self, function: Callable[..., Any], cuda_graphs: bool) -> None:
        self._cuda_graphs = cuda_graphs
        self._eager = function
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._cuda_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        if self._ready is not None:
            return self._ready(*arguments)
        if not _has_cpp_compiler():
            _say_once("No C++ compiler was found (install g++, or set CXX)")
            self._ready = self._eager
            return self._eager(*arguments)
        from torch._dynamo.exc import ShortenTraceback

        log.info("Compiling the update. This takes a while the first time; later runs reuse the result.")
        _keep_freed_memory()
        options: dict[str, Any] = {
            "triton.cudagraphs": self._cuda_graphs,
            # Most tensors between the networks are too small to repay a second thread, or a check of their strides.
            "cpp.min_chunk_size": 16384,
            "size_asserts": False,
            "alignment_asserts": False,
        }
        compiled = torch.compile(self._eager, fullgraph=True, dynamic=False, options=options)
        try:
            # Each agent of a process has its own variant of this code, and the default limit is eight.
            # Under DDP the graph would be split into buckets, which these small networks do not repay.
            with torch._dynamo.config.patch(recompile_limit=256, optimize_ddp=False):
                result = compiled(*arguments)
        except ShortenTraceback as error:  # The base of every failure to generate code.
            _say_once(f"Compiling failed ({str(error).strip().splitlines()[0]})")
            self._ready = self._eager
            return self._eager(*arguments)
        self._ready = compiled
        return result
