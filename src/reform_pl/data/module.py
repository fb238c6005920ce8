"""Batches for Lightning, sampled by index from tensors on the training device."""

import warnings
from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor

from reform_pl.data.batch import Batch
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
        self.sampler = module._sampler(module.train, module.device)
        # One gather serves many steps, except for images, which are large and are shifted batch by batch.
        self.per_block = 1 if self.sampler.has_images else _BATCHES_PER_BLOCK
        rank = module.trainer.global_rank if module.trainer else 0
        self._stream = StepStream(module.seed, "batches", module.device, rank)

    def block(self, number: int) -> list[Tensor]:
        """The fields of `per_block` batches, each [per_block, batch, ...]."""
        rows = self.sampler.sample(self.per_block * self.module.batch_size, self._stream.at(number), augment=True)
        return [column.unflatten(0, (self.per_block, -1)) for column in rows.tensors]

    def __iter__(self) -> Iterator[Batch]:
        first_block, done = divmod(self.module.trainer.global_step if self.module.trainer else 0, self.per_block)
        for number in count(first_block):
            yield from list(map(Batch, *(column.unbind() for column in self.block(number))))[done:]
            done = 0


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
        if validation is None:  # Lightning would warn about the empty loader.
            warnings.filterwarnings("ignore", message="Total length of `_Fixed` across ranks is zero")
        self.batch_size = batch_size
        self._seed = seed
        self.agent: Any = None  # The agent that the batches are for, where no Trainer says so.

    @property
    def seed(self) -> int:
        """Unless one was given, the agent's."""
        if self._seed is not None:
            return self._seed
        options = getattr(self._agent, "options", None)
        return options.seed if options else global_seed()

    @property
    def device(self) -> torch.device:
        if self.trainer:
            return self.trainer.strategy.root_device
        return self.agent.device if self.agent else torch.device("cpu")

    @property
    def _agent(self) -> Any:
        return self.trainer.lightning_module if self.trainer else self.agent

    def as_learned(self, data: Transitions) -> Transitions:
        """`data` as the agent is to learn from it."""
        return self._agent.as_learned(data) if hasattr(self._agent, "as_learned") else data

    def _sampler(self, data: Transitions, device: torch.device) -> Sampler:
        """The chunks are those of the agent that is being trained."""
        data, options = self.as_learned(data), getattr(self._agent, "options", None)
        sampler = Sampler(data, device, options.chunk, options.discount) if options else Sampler(data, device)
        sampler.gives_next_actions = getattr(self._agent, "uses_next_actions", False)
        if sampler.hindsight:
            sampler.hindsight.for_critics = getattr(self._agent, "uses_rewards", True)
        return sampler

    def train_dataloader(self) -> TrainingBatches:
        return TrainingBatches(self)

    def val_dataloader(self) -> "_Fixed":
        if self.validation is None:
            return _Fixed([])
        sampler = self._sampler(self.validation, torch.device("cpu"))
        stream = StepStream(self.seed, "validation batches", torch.device("cpu"))
        batches = [sampler.sample(self.batch_size, stream.at(index)) for index in range(_VALIDATION_BATCHES)]
        return _Fixed([Batch(*(tensor.to(self.device) for tensor in batch.tensors)) for batch in batches])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch


class _Fixed:
    """The same batches each time. Lightning would take a plain list for several loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
