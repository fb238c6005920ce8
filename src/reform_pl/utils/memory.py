"""Knowing from a file's header whether its arrays will fit."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from reform_pl.utils.errors import UserError

_TORCH_HAS_NONE = ("can't allocate memory", "out of memory", "bad_alloc")


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def available_memory() -> int:
    """Bytes that this process can still take."""
    process, free = psutil.Process(), psutil.virtual_memory().available
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        return min(free, limit - process.memory_info().vms)
    return free


def require_memory(headers: Iterable[Header], path: Path | str, *, copies: bool = False) -> None:
    """Loading holds the arrays, and for a moment a converted or filtered copy of one of them; with `copies`, of all."""
    sizes = [header.nbytes for header in headers]
    require_bytes(sum(sizes) + (sum(sizes) if copies else max(sizes, default=0)), path)


def require_bytes(needed: int, path: Path | str, remedy: str = "Use fewer episodes, or more memory.") -> None:
    available = available_memory()
    if needed > available:
        raise UserError(
            f"{path} needs about {needed / 1e9:,.1f} GB of memory to load, and {available / 1e9:,.1f} GB is free. "
            + remedy
        )


@contextmanager
def explaining_exhaustion() -> Iterator[None]:
    """For sizes that are each within their limit, and too large together."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:  # Torch raises the second.
        if isinstance(error, RuntimeError) and not any(words in str(error) for words in _TORCH_HAS_NONE):
            raise
        raise UserError(
            "This needs more memory than there is. Lower model.batch_size, the networks' sizes or data.image_size, or "
            "use fewer episodes."
        ) from error
