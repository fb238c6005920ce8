"""Knowing from a file's header whether its arrays will fit."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from reform_pl.errors import UserError

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or cluster job."""
    return min([psutil.virtual_memory().available, *_room_in_cgroups()])


def _room_in_cgroups() -> Iterator[int]:
    """What is left under the limit of this process's control group, and of each one above it."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers == "":
            root, limit_file, used_keys = _CGROUPS, "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            root, limit_file, used_keys = _CGROUPS / "memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (root / level for level in (group, *group.parents)):
            with suppress(OSError, ValueError):  # A container sees only some levels, and most have no limit.
                yield int((folder / limit_file).read_text()) - _used(folder, used_keys)


def _used(group: Path, keys: tuple[str, ...]) -> int:
    """By all of the group's processes, without the file cache, which gives way."""
    try:
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    except OSError:
        return psutil.Process().memory_info().rss
    return sum(int(counts.get(key, 0)) for key in keys)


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
