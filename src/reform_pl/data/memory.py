"""Knowing from a file's header whether its arrays will fit."""

import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from reform_pl.errors import UserError


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def available_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def require_memory(headers: Iterable[Header], path: Path | str) -> None:
    # Loading holds the arrays, and for a moment a converted or filtered copy of one of them.
    sizes = [header.nbytes for header in headers]
    needed, available = sum(sizes) + max(sizes, default=0), available_memory()
    if needed > available:
        raise UserError(
            f"{path} needs about {needed / 1e9:,.1f} GB of memory to load, and {available / 1e9:,.1f} GB is free. "
            "Use fewer episodes, or a machine with more memory."
        )
