"""Worker processes that stay quiet on Ctrl-C and never outlive their parent."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from reform_pl.console import silence_third_parties

T = TypeVar("T")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def starting_workers() -> Iterator[None]:
    """Workers started in this block inherit a blocked SIGINT, so that the parent alone answers Ctrl-C."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its first start would unblock the signal again.
    outer = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, outer)


def prepare_worker() -> None:
    """The first thing that a worker process calls."""
    silence_third_parties()
    parent = multiprocessing.parent_process()
    if parent is None:
        return

    def leave_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def run_in_workers(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], workers: int) -> Iterator[T]:
    """Call `function` with each job's arguments, yielding results as they come. One worker means this process."""
    if min(workers, len(jobs)) <= 1:
        yield from (function(*job) for job in jobs)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(min(workers, len(jobs)), multiprocessing.get_context("spawn"), prepare_worker) as pool:
        try:
            with starting_workers():
                futures = [pool.submit(function, *job) for job in jobs]
            for future in as_completed(futures):
                yield future.result()
        finally:
            # Jobs save their work as they go, so there is no reason to wait for them after a failure or Ctrl-C.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
