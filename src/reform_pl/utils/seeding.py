"""Independent random streams, each a function of the run's seed and a purpose."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


def global_seed() -> int:
    """The one that `lightning.seed_everything` was given, or else 0."""
    return int(os.environ.get("PL_GLOBAL_SEED") or 0)


def derive_seed(seed: int, purpose: str, *indices: int) -> int:
    """A 32-bit seed that is the same on every machine. Stored runs rely on it to resume exactly."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *indices))
    return int(sequence.generate_state(1)[0])


@contextmanager
def numpy_global_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator, which OGBench's mazes and oracles draw from, and restore it afterwards."""
    outer = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(outer)
