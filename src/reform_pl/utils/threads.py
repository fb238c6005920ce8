"""How many threads the work of an update has."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil
import torch

from reform_pl.utils.processes import our_cores

_LOOK_EVERY_SECONDS = 0.25
# Where the fused kernel is to have another number of threads than torch.
kernel_threads: ContextVar[int | None] = ContextVar("kernel_threads", default=None)


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """None leaves them as they are."""
    if count in (None, outer := torch.get_num_threads()):
        yield
        return
    torch.set_num_threads(count or outer)
    try:
        yield
    finally:
        torch.set_num_threads(outer)


@contextmanager
def sharing_the_cpu() -> Iterator[Callable[[], None]]:
    """For small networks: torch has one thread, and the kernel the cores that others leave free. Call this often.

    Threads spin while they wait for one another, so with one that has lost its core, two are slower than one.
    The kernel's results do not depend on its threads. Torch's do, so their number never changes within a run.
    """
    most, last = torch.get_num_threads(), _clocks()

    def look() -> None:
        nonlocal last
        if most > 1 and time.monotonic() - last[0] > _LOOK_EVERY_SECONDS:
            before, last = last, _clocks()
            taken = (last[1] - before[1]) / (last[0] - before[0])
            kernel_threads.set(max(1, min(most, int(len(our_cores()) - taken + 0.3))))

    try:
        with torch_threads(1):
            yield look
    finally:
        kernel_threads.set(None)


def _clocks() -> tuple[float, float]:
    """Seconds on the wall, and seconds that other processes have had of our cores."""
    ours = our_cores()
    cores = [times for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in ours]
    busy = sum(times.user + times.system + getattr(times, "nice", 0) for times in cores)
    return time.monotonic(), busy - time.process_time()
