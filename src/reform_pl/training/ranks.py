"""The processes of a data-parallel run on one machine.

The command's own process is rank 0: it alone holds the run folder, writes and evaluates. Lightning's launchers would
run a whole sweep again in each rank, or pickle for each a copy of the data, memory-mapped frames and all.
"""

import multiprocessing
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any
from unittest import mock

import torch

from reform_pl.utils.errors import UserError
from reform_pl.utils.processes import prepare_worker, starting_workers
from reform_pl.utils.signals import Interrupted

PARTING_SECONDS = 10.0


@contextmanager
def other_ranks(count: int, prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Iterator[None]:
    """Ranks 1 to count - 1 each call `prepare(rank, *arguments)`, and then what it returns. The block starts once they
    have all prepared, so that a failure is reported and not waited for."""
    if count == 1:
        yield
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    # Whatever a cluster has numbered this job, its ranks count from 0 on one machine.
    meeting |= {"LOCAL_RANK": "0", "NODE_RANK": "0", "GROUP_RANK": "0"}
    if sys.platform == "linux":
        meeting["GLOO_SOCKET_IFNAME"] = "lo"
    context, workers, pipes = multiprocessing.get_context("spawn"), [], []
    try:
        with mock.patch.dict(os.environ, meeting):
            with starting_workers():
                for rank in range(1, count):
                    ours, theirs = context.Pipe()
                    worker = context.Process(target=_serve, args=(rank, theirs, prepare, arguments))
                    worker.start()
                    theirs.close()
                    workers.append(worker)
                    pipes.append(ours)
            for rank, pipe in enumerate(pipes, start=1):
                try:
                    pipe.recv()
                except EOFError:
                    raise UserError(f"Rank {rank} failed to start; its error is above.") from None
            yield
    finally:
        for pipe in pipes:
            pipe.close()
        _part(workers)


def _part(workers: Sequence[BaseProcess]) -> None:
    """Under NCCL, leaving the group waits for every rank, so none is killed while it may still leave by itself."""
    leaving = threading.Thread(target=_leave_group, daemon=True)
    deadline = time.monotonic() + (PARTING_SECONDS if torch.distributed.is_initialized() else 0)
    leaving.start()
    try:
        for join in (leaving.join, *(worker.join for worker in workers)):
            join(max(0, deadline - time.monotonic()))
    finally:
        for worker in workers:
            worker.kill()
            worker.join()


def _leave_group() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def _serve(
    rank: int, leader: Connection, prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...]
) -> None:
    os.environ["LOCAL_RANK"] = str(rank)
    prepare_worker()
    work = prepare(rank, *arguments)
    leader.send(None)
    try:
        work()
    except (Interrupted, UserError):
        pass  # Rank 0 meets the same condition, and reports it.
    except Exception:
        if not leader.poll():  # A closed pipe means that rank 0 left first, and this is only the echo.
            raise
    _leave_group()
