"""Choose the next outcome by its value, then act to bring it about. For long tasks; this is not the paper's method."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from reform_pl.agents.base import Agent
from reform_pl.agents.losses import Draws, Losses, weighted_sum
from reform_pl.agents.plan.examples import Examples
from reform_pl.agents.plan.goals import GoalPlanner
from reform_pl.agents.plan.holding import find_handling, find_increments, held, is_handling
from reform_pl.agents.plan.model import Model
from reform_pl.agents.plan.planner import Planner
from reform_pl.agents.plan.settings import RESTING, SURVEY
from reform_pl.agents.plan.skill import Skill
from reform_pl.agents.plan.survey import survey
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.data.angles import unwrapped
from reform_pl.data.automatic import choose_chunk
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import Stage, on_kernel
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import PlanOptions

log = logging.getLogger(__name__)


class Plan(Agent):
    """The model of outcomes and the skill are stages, which serve every task of a log. The agent's own updates fit the
    reward, from which the planner's values follow exactly; or, for goals, the relations between parts of one kind."""

    Options = PlanOptions
    options: PlanOptions
    unfit_for: Mapping[str, str] = {"online": "it has no critic", "bench": "it would find no parts in made-up data"}
    fitted_anew = ("planner",)
    planner: Planner | GoalPlanner
    is_increment: Tensor
    handling: Tensor

    def __init__(self, *shapes: Any, context: Sequence[int] = (), **options: Any) -> None:
        """`context` are the entries that say what the goal is, where `from_data` has found some."""
        self.context = tuple(context)
        super().__init__(*shapes, **options)
        self.hparams["context"] = list(context)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        given = options.pop("parts", "auto")
        found = survey(data, cls.Options.parse({} if given == "auto" else {"parts": given}, prefix="algo.").parts)
        log.info("%s\nalgo.parts corrects them, as in 'algo.parts=%s'.", found.describe(), found.as_setting())
        if options.get("chunk") == "auto" and not found.roams:
            options["chunk"] = choose_chunk(data, least=RESTING.least_chunk)
        # Events are measured in deviations, and a fixed skill has nothing to average.
        fixed: dict[str, Any] = {"standardize_observations": True, "standardize_values": True, "averaging": 0}
        fixed |= {"parts": found.parts, "roams": found.roams, "context": found.context}
        agent = super().from_data(data, **options | fixed)
        agent.planner.set_scales(agent.preprocessor, data)
        return agent

    def build(self) -> None:
        options, inputs = self.options, self.preprocessor.observation_shape[0]
        if self.preprocessor.features or options.contact_features:
            raise UserError(
                "algo=plan cannot be used with model.angles, differences, frame, points or contact_features."
            )
        self.world = World(tuple(tuple(map(int, part)) for part in options.parts), options.roams)
        flow_steps = options.flow_steps if options.skill == "flow" else None
        self.model = Model(self.world, self._examples, inputs, options.model_steps)
        self.skill = Skill(
            self.world, self._examples, (inputs, self.action_dim), options.hidden_dims, flow_steps, options.skill_steps
        )
        self.requires_grad_(False)
        if self.preprocessor.takes_goals or self.context:
            self.planner = GoalPlanner(self.world, self.context)
            reason = "A plan for goals makes a new table for each goal and world, so it cannot be exported as a graph."
            self.unfit_for = {**self.unfit_for, "export": reason}
        else:
            self.planner = Planner(self.world)
        self.register_buffer("is_increment", torch.zeros(self.preprocessor.action_dim, dtype=torch.bool))
        self.register_buffer("handling", torch.zeros(inputs + 1))
        self._solved = True
        self._last_choice: tuple[Tensor, Tensor] | None = None  # Its observations, and whether they were done.

    def stages(self) -> list[Stage]:
        return [self.model, self.skill]

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        outcome, is_done = self.choose(observations)
        states = observations[:, : self.preprocessor.observation_shape[0]]
        actions = self.skill(states, outcome, noise)
        return torch.where(is_done[:, None], held(actions, states, self.is_increment, self.preprocessor), actions)

    def choose(self, observations: Tensor) -> tuple[Outcome, Tensor]:
        """[batch, n], or [batch, 2 * n] with goals -> the next outcome, and whether none is needed [batch].

        It is chosen again at each call, so acting needs no memory.
        """
        self._solve()
        states, goals = observations.tensor_split([self.preprocessor.observation_shape[0]], 1)
        outcome, is_there = self.planner(self.model, states, goals)
        is_done = is_there & ~is_handling(states, self.handling)
        if not torch.compiler.is_exporting():
            self._last_choice = observations, is_done
        return outcome, is_done

    def is_done(self, observations: Tensor) -> Tensor:
        """A server asks this of what it has just acted on, and planning once is enough."""
        last = self._solved and self._last_choice
        return last[1] if last and last[0].equal(observations) else self.choose(observations)[1]

    @torch.no_grad()
    def figures(self, observations: np.ndarray) -> dict[str, bytes]:
        from reform_pl.agents.plan.picture import plan_picture  # Here, so that acting does not wait for matplotlib.

        scales, world = self.preprocessor, self.world
        encoded = scales.encode_observations(torch.as_tensor(observations, dtype=torch.float32, device=self.device))
        part, goal = map(torch.cat, zip(*(self.choose(some)[0] for some in encoded.split(64)), strict=True))
        goals = world(scales.observation_mean) + world(scales.observation_scale) * goal
        return {"plan": plan_picture(world, observations, part, goals)}

    def audited(self, data: Transitions, count: int, size: int, rng: Generator) -> Iterator[tuple[Tensor, Tensor]]:
        """With the skill's chunks toward the log's own outcomes: the logged robot had other aims than the plan."""
        examples = self._examples(data)
        if not len(steps := examples.purposeful()):
            raise UserError("A plan's skill is judged on the held-out episodes' events, and they have none.")
        for rows in steps[torch.randperm(len(steps), generator=rng)[:count]].split(size):
            drawn = examples.at(rows, rng)
            yield rows, self.skill(drawn.observations, drawn.outcome, self.draw_noise(len(rows), rng))

    def as_learned(self, data: Transitions) -> Transitions:
        return self.planner.as_learned(data, self._examples)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.planner.draw(size, rng)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms = self.planner.losses(self.model, batch, draws)
        return Losses(weighted_sum(terms), terms, statistics={})

    def on_fit_start(self) -> None:
        super().on_fit_start()
        data = self.trainer.datamodule.train  # type: ignore[attr-defined]
        # Only now, since `init` may have changed the scales.
        self.is_increment.copy_(torch.as_tensor(find_increments(unwrapped(data))))
        self.handling.copy_(find_handling(self._examples(data).draw(SURVEY.sampled, torch.Generator().manual_seed(0))))
        self.planner.prepare(self.model, self.preprocessor, data)

    def on_train_start(self) -> None:
        if self.trainer.lr_scheduler_configs:
            raise UserError("algo=plan has a schedule of its own, and would ignore a scheduler.")
        super().on_train_start()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:  # Of the step alone, so that a run can be extended.
            group["lr"] = self.options.lr / (1 + self.global_step / self.world.settings.rate_halves_at)
        self._solved = False

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self._solve()
        return super().state_dict(*arguments, **keywords)

    def _examples(self, data: Transitions) -> Examples:
        """On the CPU, wherever the agent is."""
        return Examples(unwrapped(data), deepcopy(self.world).cpu(), deepcopy(self.preprocessor).cpu())

    def _solve(self) -> None:
        """Only when the values are wanted: nothing that is learned depends on them."""
        if not self._solved:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False), on_kernel():
                self.planner.solve(self.model)
            self._solved, self._last_choice = True, None
