"""How many threads the work of an update has."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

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
