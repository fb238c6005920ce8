"""How fast a device can multiply and add, in float32."""

import ctypes
import time
from functools import cache
from pathlib import Path
from statistics import median

import torch

from reform_pl.models.kernels.library import load_native

_SOURCE = Path(__file__).with_name("limit.cpp")
_ROUNDS = 5_000_000
_REPEATS = 7


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def matrix_rate(device: torch.device, rows: int = 256, width: int = 512) -> float:
    """FLOP/s of torch's product of [rows, width] and [width, width]."""
    left, right, out = (torch.randn(count, width, device=device) for count in (rows, width, rows))
    seconds = []
    for _ in range(_REPEATS):
        started = now(device)
        for _ in range(8):
            torch.mm(left, right, out=out)
        seconds.append((now(device) - started) / 8)
    return 2 * rows * width * width / median(seconds)


def limit_rate(device: torch.device) -> float:
    """FLOP/s of a loop of multiply-adds on torch's threads. A GPU, or a CPU with no compiler, has its best product."""
    library = _library() if device.type == "cpu" else None
    if library is None:
        return max(matrix_rate(device, size, size) for size in ((1024,) if device.type == "cpu" else (2048, 4096)))
    rates = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        operations = library.multiply_add(torch.get_num_threads(), _ROUNDS, 0.5, ctypes.byref(ctypes.c_float()))
        rates.append(operations / (time.perf_counter() - started))
    return max(rates)


@cache
def _library() -> ctypes.CDLL | None:
    if library := load_native(_SOURCE):
        library.multiply_add.restype = ctypes.c_double
        library.multiply_add.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_float, ctypes.c_void_p]
    return library
