"""Batches for Lightning, sampled by index from tensors on the training device."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule

from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.utils.ceilings import BATCH_SIZE
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import global_seed
from reform_pl.utils.streams import StepStream

_VALIDATION_BATCHES = 8
_BATCHES_PER_BLOCK = 32


class TrainingBatches:
    """From the trainer's current step on, without end. A class, because Lightning may start iterating twice."""

    def __init__(self, module: "TransitionsDataModule") -> None:
        self.module = module
        self.sampler = Sampler(module.spec.as_learned(module.train), module.device, module.spec)

    def __iter__(self) -> Iterator[Batch]:
        module, trainer = self.module, self.module.trainer
        # One gather serves many steps, except for images, which are large and are shifted batch by batch.
        per_block = 1 if self.sampler.has_images else _BATCHES_PER_BLOCK
        stream = StepStream(module.seed, "batches", module.device, trainer.global_rank if trainer else 0)
        first_block, done = divmod(trainer.global_step if trainer else 0, per_block)
        for number in count(first_block):
            rows = self.sampler.sample(per_block * module.batch_size, stream.at(number), augment=True)
            yield from list(map(Batch, *(column.split(module.batch_size) for column in rows.tensors)))[done:]
            done = 0


class ValidationBatches:
    """The same ones each time. It has no length, so that Lightning calls its hooks even if there are none."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)


class TransitionsDataModule(LightningDataModule):
    """Sampling with replacement. The batch of an update is a function of (seed, step, rank).

    There are no epochs: give the Trainer `max_steps`, and `val_check_interval` for validation losses.
    """

    def __init__(
        self,
        train: Transitions,
        validation: Transitions | None = None,
        *,
        batch_size: int = 256,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not 1 <= batch_size <= BATCH_SIZE:
            raise UserError(f"batch_size must be at least 1 and at most {BATCH_SIZE:,}, not {batch_size}.")
        self.train = train
        self.validation = validation
        self.batch_size = batch_size
        self._seed = seed
        self.agent: LightningModule | None = None  # What the batches are for, unless that is the Trainer's module.

    @property
    def spec(self) -> BatchSpec:
        """A module that is no agent gets single steps."""
        return getattr(self.agent or (self.trainer and self.trainer.lightning_module), "batch_spec", BatchSpec())

    @property
    def seed(self) -> int:
        """Unless one was given, the agent's."""
        return next(seed for seed in (self._seed, self.spec.seed, global_seed()) if seed is not None)

    @property
    def device(self) -> torch.device:
        if self.trainer:
            return self.trainer.strategy.root_device
        return self.agent.device if self.agent else torch.device("cpu")

    def train_dataloader(self) -> TrainingBatches:
        return TrainingBatches(self)

    def val_dataloader(self) -> ValidationBatches:
        if self.validation is None:
            return ValidationBatches([])
        sampler = Sampler(self.spec.as_learned(self.validation), torch.device("cpu"), self.spec)
        stream = StepStream(self.seed, "validation batches", torch.device("cpu"))
        batches = [sampler.sample(self.batch_size, stream.at(index)) for index in range(_VALIDATION_BATCHES)]
        return ValidationBatches([Batch(*(tensor.to(self.device) for tensor in batch.tensors)) for batch in batches])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch
