"""Writing files so that a crash, a full disk or a second process never leaves half of one."""

import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from filelock import FileLock, Timeout

from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header, available_memory

log = logging.getLogger(__name__)

_LARGEST_JSON = 1 << 26


def cache_dir() -> Path:
    """Where files that can be made again are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "reform_pl"
    return Path(os.environ.get("REFORM_PL_CACHE") or default).expanduser()


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot create the folder {folder}: {error.strerror}. Choose another place.") from error


def walk_folders(roots: Iterable[Path]) -> list[tuple[Path, list[str]]]:
    """Every folder once, in order, with its files. Through links too: runs are often linked from several disks."""
    seen, folders = set(), []
    for folder, children, files in chain.from_iterable(os.walk(root, followlinks=True) for root in roots):
        children.sort()
        if (real := Path(folder).resolve()) in seen:
            children.clear()
            continue
        seen.add(real)
        folders.append((Path(folder), files))
    return folders


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of `path` once the block has ended without an error."""
    make_folder(path.parent)
    # A fixed name, so that the next attempt reuses what a killed process left behind.
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        kept = " The previous file is intact." if path.is_file() else ""
        raise UserError(
            f"Cannot write {path}: {error.strerror or error}.{kept} Check free space and permissions, then run again."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def require_replaceable(path: Path, is_earlier: Callable[[Path], bool]) -> None:
    """A command writes over nothing but what it has itself written."""
    if path.is_file() and not is_earlier(path):
        raise UserError(f"{path} is not an earlier output of this command, and would be lost. Give another out.")


def is_json_with(*keys: str) -> Callable[[Path], bool]:
    """Whether a file is one of our versioned ones, with these keys."""

    def is_ours(path: Path) -> bool:
        with suppress(OSError, ValueError, UserError):
            content = parsed_json(path.read_bytes(), path) if path.stat().st_size < _LARGEST_JSON else None
            return isinstance(content, dict) and content.keys() >= {"format_version", *keys}
        return False

    return is_ours


def require_outputs_replaceable(summary: Path, keys: Iterable[str], others: Iterable[Path]) -> None:
    """A command's `summary` is JSON with these `keys`, and vouches for the `others` that it writes."""
    require_replaceable(summary, is_json_with(*keys))
    for path in others:
        require_replaceable(path, lambda _: summary.exists())


@contextmanager
def locked(path: Path, *, if_taken: str | None = None) -> Iterator[None]:
    """Hold the lock file `path`, which the system frees even if this process is killed.

    While another process holds it, wait; or, given `if_taken`, fail with that message.
    """
    make_folder(path.parent)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        if if_taken:
            raise UserError(if_taken) from None
        log.info("Waiting for another process that holds %s", path)
        lock.acquire()
    except OSError as error:
        raise UserError(f"Cannot write in {path.parent}: {error.strerror}. Choose another place.") from error
    try:
        yield
    finally:
        lock.release()


def lock_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


def array_anywhere(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Uninitialised. If it would take over half of the free memory it is a file in the cache, which goes with it."""
    size = Header(shape, np.dtype(dtype)).nbytes
    if size <= available_memory() / 2:
        return np.empty(shape, dtype)
    make_folder(folder := cache_dir())
    if size > (free := shutil.disk_usage(folder).free):
        raise UserError(
            f"{size / 1e9:,.1f} GB fit neither in memory nor in {folder}, which has {free / 1e9:,.1f} GB free. "
            "Set REFORM_PL_CACHE to a larger disk, or use a smaller data.image_size."
        )
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def existing_path(path: Path) -> Path:
    path = path.expanduser().absolute()
    if not path.exists():
        raise UserError(f"There is no data at {path}. Check data.path.")
    if not os.access(path, os.R_OK):
        raise UserError(f"Cannot read {path}: permission denied.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path
