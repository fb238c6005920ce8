"""The processes of a data-parallel run on one machine.

The command's own process is rank 0: it alone holds the run folder, writes and evaluates. Lightning's launcher would
instead run the whole command again for each rank, sweep and all.
"""

import multiprocessing
import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

import torch

from reform_pl.errors import UserError
from reform_pl.processes import environment, prepare_worker, starting_workers
from reform_pl.signals import Interrupted


@contextmanager
def other_ranks(count: int, prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Iterator[None]:
    """Ranks 1 to count - 1 each call `prepare(*arguments)`, and then what it returns. The block starts once they have
    all prepared, so that a failure is reported and not waited for."""
    if count == 1:
        yield
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "LOCAL_RANK": "0"}
    if sys.platform == "linux":
        meeting["GLOO_SOCKET_IFNAME"] = "lo"
    context, workers, pipes = multiprocessing.get_context("spawn"), [], []
    try:
        with environment(meeting):
            with starting_workers():
                for rank in range(1, count):
                    ours, theirs = context.Pipe(duplex=False)
                    workers.append(context.Process(target=_serve, args=(rank, theirs, prepare, arguments)))
                    workers[-1].start()
                    theirs.close()
                    pipes.append(ours)
            for rank, pipe in enumerate(pipes, start=1):
                try:
                    pipe.recv()
                except EOFError:
                    raise UserError(f"Rank {rank} failed to start; its error is above.") from None
            yield
    finally:
        for worker in workers:
            worker.kill()
            worker.join()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def _serve(rank: int, ready: Connection, prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...]) -> None:
    os.environ["LOCAL_RANK"] = str(rank)
    prepare_worker()
    work = prepare(*arguments)
    ready.send(None)
    # Rank 0 meets the same condition, and reports it.
    with suppress(Interrupted, UserError):
        work()
