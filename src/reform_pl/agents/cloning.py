"""`model.bc_steps`: the BC flow as a stage. It needs no reward, so every task of a dataset can use the same one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.models import Flow, Stage, StageLosses, on_kernel
from reform_pl.utils.errors import UserError
from reform_pl.utils.streams import StepStream

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

_BATCH, _CPU = 256, torch.device("cpu")


class Cloning(Stage):
    name, updates_a_round, weight_decay = "cloning", 50, 0.1

    def __init__(self, agent: "Agent") -> None:
        super().__init__()
        if not isinstance(flow := getattr(agent, "bc_flow", None), Flow) or not agent.uses_rewards:
            raise UserError(f"model.bc_steps is for a BC flow that critics build on, and {agent.kind()} has none.")
        self.flow, self.rounds = flow.requires_grad_(False), -(-agent.options.bc_steps // self.updates_a_round)
        self._agent = (agent,)  # Not as a submodule, since this is one of the agent's.

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        (agent,), batches = self._agent, StepStream(seed, "cloning's batches", _CPU)
        training, held_out = (
            one and Sampler(agent.as_learned(one), _CPU, agent.batch_spec) for one in (data, validation)
        )
        assert training

        def losses(number: int) -> Iterator[Tensor]:
            rng, at_once = batches.at(number), 1 if training.has_images else self.updates_a_round
            for _ in range(self.updates_a_round // at_once):
                yield from self._losses(training, at_once, rng)

        def errors() -> dict[str, float]:
            sets = {"loss": training} | ({"held_out_loss": held_out} if held_out else {})
            return {name: float(sum(self._losses(one, 4, batches.at(-1))) / 4) for name, one in sets.items()}

        return StageLosses(losses, errors)

    def _losses(self, sampler: Sampler, count: int, rng: Generator) -> Iterator[Tensor]:
        """Of so many batches, which are drawn and normalised together."""
        (agent,) = self._agent
        with torch.no_grad():
            batch = self.placed(sampler.sample(count * _BATCH, rng, augment=True))
            batch, draws = self.placed(agent.with_draws(batch, rng, 0))
            batch = agent.encoded(batch, draws)
        columns = batch.observations, draws["bc_noise"], batch.actions, draws["bc_time"]
        for inputs in zip(*(column.split(_BATCH) for column in columns), strict=True):
            with on_kernel():
                loss = self.flow.matching_loss(*inputs)
            yield loss

    def rate(self, done: float) -> float:
        return self._agent[0].options.lr * (1 - done)
