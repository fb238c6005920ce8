"""Random numbers that depend on (seed, step) alone, so that a resumed run sees what an unbroken one would."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from reform_pl.utils.seeding import derive_seed


class StepStream:
    def __init__(self, seed: int, purpose: str, device: torch.device, rank: int = 0) -> None:
        self._origin = derive_seed(seed, purpose, rank)
        self._rng = torch.Generator(device)

    def at(self, step: int) -> torch.Generator:
        # Counting up, not hashing: the CPU generator keeps 32 bits of a seed, and hashes would collide in a long run.
        return self._rng.manual_seed(self._origin + step)

    def for_update(self, step: int) -> torch.Generator:
        """Also seeds torch's own generator, which dropout draws from, so that such a run resumes exactly too."""
        is_cuda, seed = self._rng.device.type == "cuda", self._origin + step + 2**31
        (torch.cuda.manual_seed if is_cuda else torch.default_generator.manual_seed)(seed)
        return self.at(step)


@contextmanager
def seeded_weights(seed: int, purpose: str) -> Iterator[None]:
    """Networks that are built in the block depend on the seed alone, and torch's global generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(seed, purpose))
        yield
