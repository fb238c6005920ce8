"""Building C++ for this processor, once, and loading it."""

import ctypes
import hashlib
import logging
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from reform_pl.storage.files import cache_dir, lock_beside, locked
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

KERNEL = Path(__file__).with_name("kernel.cpp")
_FLAGS = ["-std=c++17", "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC"]


@cache
def load_library() -> ctypes.CDLL | None:
    library = None if os.environ.get("REFORM_PL_FUSED") == "0" else load_native(KERNEL)
    if library:
        library.buffer_size.restype = ctypes.c_int64
        index, pointer = ctypes.c_int64, ctypes.c_void_p
        library.forward.argtypes = [index, *[pointer] * 7]
        library.backward.argtypes = [index, *[pointer] * 8]
        library.takes_bf16.restype = ctypes.c_bool
    return library


def code_of(source: Path) -> bytes:
    """With the headers that it may include."""
    return b"".join(path.read_bytes() for path in [source, *sorted(KERNEL.parent.glob("*.h"))])


def load_native(source: Path) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(_built(source))) if sys.platform == "linux" else None
    except (OSError, subprocess.CalledProcessError, UserError) as error:
        log.info("%s cannot be built (%s); torch does its work, more slowly.", source.name, error)
        return None


def _built(source: Path) -> Path:
    command = [os.environ.get("CXX", "g++"), *_FLAGS, *os.environ.get("REFORM_PL_KERNEL_FLAGS", "").split()]
    # The nodes of a cluster share a cache, but not always an instruction set.
    features = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(("flags", "Features"))
    ][:1]
    digest = hashlib.sha256(code_of(source) + repr([command, features]).encode()).hexdigest()[:16]
    path = cache_dir() / "kernels" / f"{source.stem}-{digest}.so"
    if not path.exists():
        with locked(lock_beside(path)):
            if not path.exists():
                subprocess.run([*command, source, "-o", path.with_suffix(".tmp")], check=True, capture_output=True)
                path.with_suffix(".tmp").replace(path)
    return path
