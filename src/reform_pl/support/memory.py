"""Knowing from a file's header whether its arrays will fit."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from reform_pl.errors import UserError
from reform_pl.support.files import cache_dir, make_folder

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_SHARE_OF_MEMORY = 0.5
_TORCH_HAS_NONE = ("can't allocate memory", "out of memory", "bad_alloc")


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its container or cluster job."""
    return min([psutil.virtual_memory().available, *_room_in_cgroups(), *_room_under_ulimit()])


def _room_under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        yield limit - process.memory_info().vms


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


def array_anywhere(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Uninitialised. If it would take too much of the free memory it is a file in the cache, which goes with it."""
    size = Header(shape, np.dtype(dtype)).nbytes
    if size <= _SHARE_OF_MEMORY * available_memory():
        return np.empty(shape, dtype)
    make_folder(folder := cache_dir())
    if size > (free := shutil.disk_usage(folder).free):
        raise UserError(
            f"{size / 1e9:,.1f} GB fit neither in memory nor in {folder}, which has {free / 1e9:,.1f} GB free. "
            "Set REFORM_PL_CACHE to a larger disk, or use a smaller data.image_size."
        )
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, dtype, "w+", shape=shape)
