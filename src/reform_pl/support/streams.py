"""Random numbers that depend on (seed, step) alone, so that a resumed run sees what an unbroken one would."""

import torch

from reform_pl.support.seeding import derive_seed


class StepStream:
    def __init__(self, seed: int, purpose: str, device: torch.device, rank: int = 0) -> None:
        self._origin = derive_seed(seed, purpose, rank)
        self._rng = torch.Generator(device)

    def at(self, step: int) -> torch.Generator:
        # Counting up, not hashing: the CPU generator keeps 32 bits of a seed, and hashes would collide in a long run.
        return self._rng.manual_seed(self._origin + step)
