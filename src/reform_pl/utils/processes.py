"""Worker processes that stay quiet on Ctrl-C and never outlive their parent."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

import psutil
from tqdm import tqdm

from reform_pl.utils.console import silence_third_parties
from reform_pl.utils.signals import leave_preemption_to_the_parent

T = TypeVar("T")


def our_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def available_cores() -> int:
    return len(our_cores())


def peak_memory() -> int:
    """The most bytes that this process has held."""
    if sys.platform == "linux":  # getrusage would count the parent's peak from before exec.
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return psutil.Process().memory_info().rss  # Elsewhere psutil knows only what it holds now.


@contextmanager
def starting_workers() -> Iterator[None]:
    """Workers started in this block inherit a blocked SIGINT, so that the parent alone answers Ctrl-C."""
    # A worker of joblib's would hand down a start method that its children do not know.
    if multiprocessing.get_start_method(allow_none=True) not in (None, *multiprocessing.get_all_start_methods()):
        multiprocessing.set_start_method("spawn", force=True)
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its first start would unblock the signal again.
    outer = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, outer)


def prepare_worker(lifeline: Connection | None = None) -> None:
    """The first thing that a worker process calls. It leaves with its parent, or when that closes the `lifeline`."""
    silence_third_parties()
    leave_preemption_to_the_parent()
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a worker that is cut off would leak.
    parent = multiprocessing.parent_process()
    if parent is None or parent.sentinel is None:  # One of joblib's has no way to watch its parent.
        return

    def leave_with_parent() -> None:
        wait([lifeline or parent.sentinel])
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def run_in_workers(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], workers: int) -> Iterator[T]:
    """Call `function` with each job's arguments, yielding results as they come. One worker means this process."""
    from joblib import Parallel, delayed  # Here, so that a dry run does not wait for it.

    options = {"return_as": "generator_unordered", "initializer": prepare_worker, "idle_worker_timeout": 1}
    with starting_workers():
        return Parallel(max(1, min(workers, len(jobs))), "loky", **options)(delayed(function)(*job) for job in jobs)


@contextmanager
def in_the_background(workers: int) -> Iterator[Callable[..., Future[Any]]]:
    """Gives a `submit` whose processes start when needed, and end with the block whatever they are doing."""
    context = multiprocessing.get_context("spawn")
    theirs, ours = context.Pipe(duplex=False)

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        with starting_workers():
            return pool.submit(function, *arguments)

    with ProcessPoolExecutor(workers, context, prepare_worker, (theirs,)) as pool, theirs, ours:
        yield submit


def run_apart(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare_worker) as pool:
        return pool.submit(function, *arguments).result()
