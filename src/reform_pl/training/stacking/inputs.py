"""The batches and draws of a stack's runs, in tensors that stay where they are, so that a CUDA graph can read them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from reform_pl.agents import Agent
from reform_pl.agents.losses import Draws
from reform_pl.data.batch import Batch
from reform_pl.data.module import TrainingBatches
from reform_pl.utils.streams import StepStream

# By kind of device. On a GPU, drawing for each run at each update would cost more than the update. On a CPU it does
# not, and there a stacked run draws just what the Trainer would.
DRAWS_PER_BLOCK = {"cuda": 128}


class Feed:
    """One run's inputs. They are a function of its seed and the step, whatever it is stacked with."""

    def __init__(self, agent: Agent, batches: TrainingBatches) -> None:
        self.agent, self.batches = agent, batches
        self.reads_weights = type(agent).draws_for is not Agent.draws_for
        self.draws_per_block = 1 if self.reads_weights else DRAWS_PER_BLOCK.get(agent.device.type, 1)
        self._stream = StepStream(agent.options.seed, "draws", agent.device)

    def draws(self, batch: Batch, step: int) -> Draws:
        """For the block that `step` is in: each [draws_per_block, ...]."""
        count, rng = self.draws_per_block, self._stream.at(step // self.draws_per_block)
        if count == 1:
            return {name: draw[None] for name, draw in self.agent.with_draws(batch, rng, step)[1].items()}
        for_each = torch.vmap(lambda number: self.agent.with_draws(batch, rng, number)[1], randomness="different")
        return for_each(torch.arange(first := step - step % count, first + count, device=rng.device))

    def at(self, step: int) -> tuple[Batch, Draws]:
        block, place = divmod(step, self.batches.per_block)
        batch = Batch(*(column[place] for column in self.batches.block(block)))  # type: ignore[arg-type]
        return batch, {name: draw[step % self.draws_per_block] for name, draw in self.draws(batch, step).items()}


class Inputs:
    """Each tensor is [runs, updates of a block, ...], and update `step` reads the place `step` modulo that length."""

    def __init__(self, feeds: Sequence[Feed], step: int) -> None:
        self.feeds, (batch, draws) = feeds, feeds[0].at(step)
        self._lengths = feeds[0].batches.per_block, feeds[0].draws_per_block
        self.batches = [one.new_zeros(len(feeds), self._lengths[0], *one.shape) for one in batch.tensors]
        self.draws = {name: one.new_zeros(len(feeds), self._lengths[1], *one.shape) for name, one in draws.items()}
        self._blocks = [-1, -1]

    def fill_for(self, step: int) -> None:
        blocks = [step // length for length in self._lengths]
        if blocks[0] != self._blocks[0]:
            for slot, feed in enumerate(self.feeds):
                for held, column in zip(self.batches, feed.batches.block(blocks[0]), strict=True):
                    held[slot] = column
        if blocks[1] != self._blocks[1] or self.feeds[0].reads_weights:
            for slot, feed in enumerate(self.feeds):
                batch = Batch(*(held[slot, step % self._lengths[0]] for held in self.batches))
                for name, draw in feed.draws(batch, step).items():
                    self.draws[name][slot] = draw
        self._blocks = blocks


def picked(block: Tensor, step: Tensor) -> Tensor:
    """[runs, updates of a block, ...] -> [runs, ...]"""
    return block.index_select(1, (step % block.shape[1])[None]).squeeze(1)
