"""What can happen next: outcomes from the log, and a network that tells which of them a state allows."""

from collections.abc import Callable, Iterator

import torch
from torch import Generator, Tensor
from torch.nn import functional

from reform_pl.agents.plan.examples import Drawn, Examples
from reform_pl.agents.plan.world import Outcome, Waves, World, bounded
from reform_pl.data.transitions import Transitions
from reform_pl.models import MLP, Stage, StageLosses, on_kernel
from reform_pl.utils.streams import StepStream


class Model(Stage):
    name, updates_a_round = "model", 50
    # A sample of the log's events, each with the whole world that it ended in.
    logged_part: Tensor  # [events, parts]
    logged_world: Tensor  # [events, entries]
    slots: Tensor  # [entries, slots]: see `Examples.tracking`
    comparable: Tensor  # [parts, parts]: 1 for two parts of the same size
    carries: Tensor  # [parts, parts]: 1 where the first can take the second along
    stride: Tensor  # The size of a usual outcome's change.

    def __init__(
        self, world: World, examples: Callable[[Transitions], Examples], observation_dim: int, updates: int
    ) -> None:
        super().__init__()
        self.world, self._examples, self.rounds = world, examples, -(-updates // self.updates_a_round)
        parts, size = len(world.parts), world.size
        events = world.settings.logged
        self.register_buffer("logged_part", torch.zeros(events, parts))
        self.register_buffer("logged_world", torch.zeros(events, size))
        sizes = torch.tensor(world.sizes)
        self.register_buffer("comparable", (sizes[:, None] == sizes).float() - torch.eye(parts), persistent=False)
        self.register_buffer("slots", torch.zeros(size, max(world.sizes)))
        self.register_buffer("carries", torch.zeros(parts, parts))
        self.register_buffer("stride", torch.ones(()))
        self.waves = Waves(size, 24, 12) if world.roams else None
        blank = torch.zeros(1, size)
        width = self._inputs(blank, Outcome(torch.zeros(1, parts), blank)).shape[1]
        self.network = MLP((width,), 0, world.settings.model_widths, 1 + parts + size)
        self.busy = MLP((observation_dim,), 0, world.settings.model_widths, parts) if parts > 1 else None

    def forward(self, world: Tensor, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """For [batch] worlds and outcomes, the odds [batch] and the world afterwards [batch, entries].

        The odds are the logarithm of how much likelier the outcome is from this world than in the log at large. Other
        parts stay exactly as they are, unless the outcome is expected to carry them along.
        """
        odds, is_carried, carried = self._predict(self._inputs(world, outcome))
        carried = carried * self.world.mask((is_carried > 1) * (outcome.part @ self.carries))
        return odds, world + self.world.change(world, outcome) + carried

    def interruption(self, observations: Tensor) -> Tensor:
        """[batch, n] -> [batch, parts]: how sure it is that some other part is on its way, and so must come first."""
        if self.busy is None:
            return torch.zeros_like(observations[:, :1])
        odds = self.busy(bounded(observations)).relu()
        return odds.amax(1, keepdim=True) - odds

    def _predict(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        odds, is_carried, carried = self.network(inputs).split([1, len(self.world.parts), self.world.size], -1)
        return odds.squeeze(-1), is_carried, carried

    def _inputs(self, world: Tensor, outcome: Outcome) -> Tensor:
        change, mask = self.world.change(world, outcome), self.world.mask(outcome.part)
        if self.waves:
            return torch.cat([self.waves(world), self.waves(outcome.goal), change / self.stride], -1)
        return torch.cat(
            [world, outcome.part, mask * outcome.goal, change.abs().tanh(), self._landings(world, outcome)], -1
        )

    def _landings(self, world: Tensor, outcome: Outcome) -> Tensor:
        """[batch, ...]: how nearly the new values are each other part's present ones, as on a cube or in its place."""
        goal = (self.world.mask(outcome.part) * outcome.goal) @ self.slots
        squares = (goal[:, None] - (world[:, None] * self.world.member) @ self.slots).square()
        squares = torch.cat([squares, squares.sum(-1, keepdim=True)], -1)
        alike = (outcome.part @ self.comparable)[..., None]
        return torch.cat(
            [(3 * alike * (-squares / near**2).exp()).flatten(1) for near in self.world.settings.landings], -1
        )

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        examples, batches = self._examples(data), StepStream(seed, "model's batches", torch.device("cpu"))
        self.logged_part, self.logged_world = examples.ends(len(self.logged_part), batches.at(-1))
        if len(self.world.parts) > 1:
            self.carries.copy_(examples.carries())
            self.slots.copy_(examples.tracking(batches.at(-1))[1])
        self.stride.copy_(examples.stride(batches.at(-1)))
        held_out, settings = validation and self._examples(validation), self.world.settings

        def losses(number: int) -> Iterator[Tensor]:
            drawn = self.placed(examples.draw(self.updates_a_round * settings.batch, rng := batches.at(number)))
            columns = *self._real_and_false(drawn, rng, True), drawn.carried, bounded(drawn.observations), drawn.busy
            each = zip(*(column.split(settings.batch) for column in columns), strict=True)
            for real, false, carried, observations, busy in each:
                with on_kernel():
                    odds, is_carried, guess = self._predict(torch.cat([real, false]))
                telling = functional.softplus(torch.cat([-odds[: len(real)], odds[len(real) :]])).mean()
                moved = (carried.abs() @ self.world.member.T > 0).float()
                which = functional.binary_cross_entropy_with_logits(is_carried[: len(real)], moved)
                if self.busy:
                    which = which + functional.binary_cross_entropy_with_logits(self.busy(observations), busy)
                yield telling + which + ((guess[: len(real)] - carried).abs() * (carried != 0)).sum(1).mean()

        def errors() -> dict[str, float]:
            found = {}
            sets = {"": examples} | ({"held_out_": held_out} if held_out and len(held_out.steps) else {})
            for name, one in sets.items():
                inputs = self._real_and_false(
                    self.placed(one.draw(settings.held_out, rng := batches.at(-2))), rng, False
                )
                real, false = (self._predict(some)[0] for some in inputs)
                found[f"{name}error"] = float(functional.softplus(torch.cat([-real, false])).mean())
                found[f"{name}refused"] = float((real < settings.least_odds).float().mean())
            return found

        return StageLosses(losses, errors)

    def rate(self, done: float) -> float:
        return self.world.settings.model_lr * (1 - done)

    def _real_and_false(self, drawn: Drawn, rng: Generator, is_noisy: bool) -> Tensor:
        """[2, size, n]: the inputs for each world with its own outcome, and with another step's."""
        world, (part, goal), settings = self.world(drawn.observations), drawn.outcome, self.world.settings
        noise = is_noisy * settings.noise * self.stride * torch.randn(2, *world.shape, generator=rng).to(world)
        world, goal = world + noise[0], goal + noise[1]
        other = goal.roll(2, 0)
        if self.world.roams:
            other = world + (1 + torch.rand(len(world), 1, generator=rng).to(world) ** 3 * 3) * (goal - world).roll(
                1, 0
            )
        both = torch.stack([self._inputs(world, one) for one in (Outcome(part, goal), Outcome(part.roll(1, 0), other))])
        if is_noisy and settings.forgetting:
            both += settings.forgetting * torch.randn(both.shape, generator=rng).to(both) * (both.abs() > 1e-3)
        return both
