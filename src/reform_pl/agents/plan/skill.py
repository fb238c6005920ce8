"""Acting towards a known outcome: plain regression, which serves every task of a dataset."""

from collections.abc import Callable, Iterator

import torch
from torch import Generator, Tensor
from torch.nn import functional

from reform_pl.agents.plan.examples import Drawn, Examples
from reform_pl.agents.plan.world import Outcome, World, bounded
from reform_pl.data.transitions import Transitions
from reform_pl.models import MLP, Flow, Stage, StageLosses, on_kernel
from reform_pl.utils.streams import StepStream


class Skill(Stage):
    name, updates_a_round = "skill", 50
    weight_decay = 0.1  # It lowers the held-out error: a log has only a few thousand events.
    # See `Examples.tracking`. The parts share the slots, so that what is learned of one cube holds for the next.
    gaps: Tensor  # [n + 1, entries]
    slots: Tensor  # [entries, slots]
    # The skill is blind to what stands still while a part moves: it would only tell the log's events apart by that.
    seen: Tensor  # [parts, n]
    stride: Tensor  # The size of a usual outcome's change.

    def __init__(
        self,
        world: World,
        examples: Callable[[Transitions], Examples],
        sizes: tuple[int, int],
        hidden_dims: tuple[int, ...],
        flow_steps: int | None,
        updates: int,
    ) -> None:
        """`sizes` are an observation's and a chunk's. With `flow_steps` it is a flow."""
        super().__init__()
        self.world, self._examples, self.rounds = world, examples, -(-updates // self.updates_a_round)
        self.register_buffer("slots", torch.zeros(world.size, max(world.sizes)))
        self.register_buffer("gaps", torch.zeros(sizes[0] + 1, world.size))
        self.register_buffer("seen", torch.ones(len(world.parts), sizes[0]))
        self.register_buffer("stride", torch.ones(()))
        blank = torch.zeros(1, sizes[0])
        shape = (self._inputs(blank, Outcome(torch.zeros(1, len(world.parts)), world(blank))).shape[1],)
        self.network = (
            Flow(shape, sizes[1], hidden_dims, flow_steps, predicts_end=True)
            if flow_steps
            else MLP(shape, 0, hidden_dims, sizes[1])
        )

    def forward(self, observations: Tensor, outcome: Outcome, noise: Tensor) -> Tensor:
        """observations [batch, n] -> a chunk [batch, action_dim]. Only a flow uses the noise."""
        inputs = self._inputs(observations, outcome)
        if isinstance(self.network, Flow):
            return self.network.actions(inputs, noise)
        return self.network(inputs).clamp(-1, 1)

    def _inputs(self, observations: Tensor, outcome: Outcome) -> Tensor:
        world, mask = self.world(observations), self.world.mask(outcome.part)
        change = self.world.change(world, outcome) @ self.slots / self.stride
        if self.world.roams:  # Walking is the same everywhere.
            body = bounded(observations).index_fill(-1, self.world.entries, 0)
            heading = change / (change.square().sum(-1, keepdim=True) + 0.01).sqrt()
            return torch.cat([body, change.tanh(), heading, (body[:, None] * heading[..., None]).flatten(1)], -1)
        gap = (mask * (observations @ self.gaps[:-1] + self.gaps[-1])) @ self.slots
        near = [(scale * offset).tanh() for offset in (change, gap) for scale in (3, 12)]
        seen = (outcome.part @ self.seen) * bounded(observations)
        return torch.cat([seen, outcome.part, mask * world @ self.slots, change, gap, *near], -1)

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        examples, batches = self._examples(data), StepStream(seed, "skill's batches", torch.device("cpu"))
        self._measure(examples, batches.at(-1))
        among = examples.purposeful()
        held_out, settings = validation and self._examples(validation), self.world.settings

        def losses(number: int) -> Iterator[Tensor]:
            rng = batches.at(number)
            size = self.updates_a_round * settings.batch
            letting_go = int(settings.letting_go * size)
            sets = [examples.draw(size - letting_go, rng, among)]
            sets += [examples.draw_letting_go(letting_go, rng)] if letting_go else []
            sets, order = self.placed((sets, torch.randperm(size, generator=rng)))
            inputs = torch.cat([self._noisy_inputs(drawn, rng) for drawn in sets])[order]
            targets = torch.cat([drawn.actions for drawn in sets])[order]
            for some, actions in zip(inputs.split(settings.batch), targets.split(settings.batch), strict=True):
                with on_kernel():
                    loss = self._loss(some, actions, rng)
                yield loss

        def errors() -> dict[str, float]:
            sets = {"error": examples} | ({"held_out_error": held_out} if held_out and len(held_out.steps) else {})
            return {
                name: self._error(
                    self.placed(one.draw(settings.held_out, rng := batches.at(-2), one.purposeful())), rng
                )
                for name, one in sets.items()
            }

        return StageLosses(losses, errors)

    def rate(self, done: float) -> float:
        return self.world.settings.skill_lr * (1 - done)

    def _noisy_inputs(self, drawn: Drawn, rng: Generator) -> Tensor:
        noise = (
            self.world.settings.noise * self.stride * self.placed(torch.randn(drawn.outcome.goal.shape, generator=rng))
        )
        return self._inputs(drawn.observations, drawn.outcome._replace(goal=drawn.outcome.goal + noise))

    def _loss(self, inputs: Tensor, actions: Tensor, rng: Generator) -> Tensor:
        if isinstance(self.network, Flow):
            noise, time = torch.randn(actions.shape, generator=rng), torch.rand(len(actions), 1, generator=rng)
            return self.network.matching_loss(inputs, noise.to(actions), actions, time.to(actions))
        # Near the median, which random actions in the log and clipping leave where it is.
        return functional.smooth_l1_loss(self.network(inputs), actions, beta=self.world.settings.near_median)

    def _error(self, drawn: Drawn, rng: Generator) -> float:
        noise = torch.randn(drawn.actions.shape, generator=rng).to(drawn.actions)
        return float((self(drawn.observations, drawn.outcome, noise) - drawn.actions).abs().mean())

    def _measure(self, examples: Examples, rng: Generator) -> None:
        self.stride.copy_(examples.stride(rng))
        self.gaps, self.slots = examples.tracking(rng)
        if not self.world.roams:
            self.seen.copy_(examples.moving_with_parts())
