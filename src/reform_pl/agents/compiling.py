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
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from reform_pl.utils.errors import first_line

log = logging.getLogger(__name__)

T = TypeVar("T")
# Most tensors between the networks are too small to repay a second thread, or a check of their strides.
_OPTIONS: dict[str, Any] = {"cpp.min_chunk_size": 16384, "size_asserts": False, "alignment_asserts": False}


@cache
def say_once(cause: str) -> None:
    log.warning("%s, which is slower. compile=false hides this message.", cause)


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


def guarded(function: Callable[..., T], *_: Any) -> Callable[..., T]:
    """torch.compile, which checks at each call that Python would still do the same."""
    # Each agent of a process has its own variant of this code, and the default limit is eight.
    torch.compiler.config.recompile_limit = max(256, torch.compiler.config.recompile_limit)
    return torch.compile(function, fullgraph=True, dynamic=False, options=_OPTIONS)


def unguarded(function: Callable[..., T], *tensors: Tensor) -> Callable[..., T]:
    """For a function of tensors alone. On a small update, torch.compile's checks would cost more than Adam does."""
    return torch._inductor.compile(
        make_fx(lambda *given: function(*given), tracing_mode="fake")(*tensors), [*tensors], _OPTIONS
    )


class Compiled(Generic[T]):
    """A function that its first call compiles, as one graph of fixed shapes. If that fails, it says why and runs as is.

    `compiler` gets the function and then the first inputs.
    """

    def __init__(self, function: Callable[..., T], compiler: Callable[..., Callable[..., T]]) -> None:
        self._eager, self._compiler = function, compiler
        self._ready: Callable[..., T] | None = None

    def __call__(self, *inputs: Any) -> T:
        if self._ready:
            return self._ready(*inputs)
        self._ready = self._eager
        if not _has_cpp_compiler():
            say_once("No C++ compiler was found (install g++, or set CXX), so training runs eagerly")
            return self._eager(*inputs)
        _keep_freed_memory()
        try:
            compiled = self._compiler(self._eager, *inputs)
            result, self._ready = compiled(*inputs), compiled
        except Exception as error:
            result = self._eager(*inputs)  # A fault of the function itself is raised as it is.
            say_once(f"Compiling failed ({first_line(error)}), so training runs eagerly")
        return result
