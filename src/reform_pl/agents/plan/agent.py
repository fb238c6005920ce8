"""Choose the next outcome by its value, then act to bring it about. For long tasks; this is not the paper's method."""

import logging
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import BeforeValidator
from torch import Generator, Tensor

from reform_pl.agents.base import Agent
from reform_pl.agents.losses import Draws, Losses
from reform_pl.agents.plan.examples import Examples
from reform_pl.agents.plan.model import Model
from reform_pl.agents.plan.planner import Planner, telling_steps
from reform_pl.agents.plan.skill import Skill
from reform_pl.agents.plan.survey import survey
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.data.angles import unwrapped
from reform_pl.data.automatic import choose_chunk
from reform_pl.data.batch import Batch
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.models import Stage, on_kernel
from reform_pl.utils.errors import UserError
from reform_pl.utils.validation import Count, Size

log = logging.getLogger(__name__)

_RATE_HALVES_AT = 500
# Asked at every step, a regressed skill stalls where it should begin to grasp or to let go.
_LEAST_CHUNK = 3
# The reward is fitted at noisy worlds, so that it peaks in the middle of a goal's region and leaves room for error.
_NOISE_SCALE = 0.15
_LEAST_EXPLAINED, _STEPS_CHECKED = 0.25, 4096


def _lists(parts: Any) -> Any:
    if not isinstance(parts, list | tuple) or not all(isinstance(part, list | tuple) and part for part in parts):
        raise ValueError("should be auto, or a list of each part's entries, as in [[19,20,21],[drawer]]")
    return parts


class Plan(Agent):
    """The model of outcomes and the skill are stages, which serve every task of a log. The agent's own updates fit the
    reward, and the planner's values follow from that exactly."""

    class Options(Agent.Options):
        parts: Annotated[tuple[tuple[Count | str, ...], ...], BeforeValidator(_lists)] = ()
        roams: bool = False  # `from_data` finds this out.
        skill: Literal["regression", "flow"] = "regression"
        skill_steps: Size = 24_000
        model_steps: Size = 1_500

    options: Options
    can_fine_tune = False
    fitted_anew = ("planner",)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        given = options.pop("parts", "auto")
        found = survey(data, cls.Options.parse({} if given == "auto" else {"parts": given}, prefix="algo.").parts)
        log.info("%s\nalgo.parts corrects them, as in 'algo.parts=%s'.", found.describe(), found.as_setting())
        if options.get("chunk") == "auto" and not found.roams:
            options["chunk"] = choose_chunk(data, least=_LEAST_CHUNK)
        # Events are measured in deviations, and a fixed skill has nothing to average.
        fixed = {"standardize_observations": True, "standardize_values": True, "averaging": 0}
        agent = super().from_data(data, **options | fixed | {"parts": found.parts, "roams": found.roams})
        agent.preprocessor.reward_scale.fill_(float(np.ptp(data.rewards)) / len(found.parts))
        agent.preprocessor.value_shift.fill_(float(data.rewards.max()))
        return agent

    def build(self) -> None:
        options, inputs = self.options, self.observation_shape[0]
        if self.preprocessor.features:
            raise UserError("algo=plan cannot be used with model.angles, differences, frame or points.")
        self.world = World(tuple(tuple(map(int, part)) for part in options.parts), options.roams)
        flow_steps = options.flow_steps if options.skill == "flow" else None
        self.model = Model(self.world, self._examples, inputs, options.model_steps)
        self.skill = Skill(
            self.world, self._examples, (inputs, self.action_dim), options.hidden_dims, flow_steps, options.skill_steps
        )
        self.requires_grad_(False)
        self.planner = Planner(self.world)
        self._solved = True

    def stages(self) -> list[Stage]:
        return [self.model, self.skill]

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        return self.skill(observations, self.choose(observations), noise)

    def choose(self, observations: Tensor) -> Outcome:
        """[batch, n] -> the outcome to bring about next. It is chosen again at each call, so acting needs no memory."""
        self._solve()
        return self.planner(self.model, observations)

    def as_learned(self, data: Transitions) -> Transitions:
        """Each step with its own reward alone, however long a chunk is."""
        return replace(data, masks=np.zeros_like(data.masks), weights=telling_steps(data.rewards))

    def draw(self, size: int, rng: Generator) -> Draws:
        shape = (size, self.world.size)
        noise = torch.randn(shape, generator=rng, device=rng.device)
        return {"noise": noise * torch.rand(shape, generator=rng, device=rng.device)}

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        world = self.world(batch.observations) + _NOISE_SCALE * self.model.stride * draws["noise"]
        reward = self.planner.reward.loss(world, batch.rewards)
        return Losses(total=reward, terms={"reward": reward}, statistics={})

    def on_train_start(self) -> None:
        if self.trainer.lr_scheduler_configs:
            raise UserError("algo=plan has a schedule of its own, and would ignore a scheduler.")
        super().on_train_start()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:  # Of the step alone, so that a run can be extended.
            group["lr"] = self.options.lr / (1 + self.global_step / _RATE_HALVES_AT)
        self._solved = False

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self._solve()
        return super().state_dict(*arguments, **keywords)

    def on_train_end(self) -> None:
        if (data := getattr(self.trainer.datamodule, "train", None)) is not None:  # type: ignore[attr-defined]
            self._warn_if_the_reward_is_elsewhere(data)

    def _examples(self, data: Transitions) -> Examples:
        return Examples(unwrapped(data), self.world, self.preprocessor)

    def _solve(self) -> None:
        """Only when the values are wanted: nothing that is learned depends on them."""
        if not self._solved:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False), on_kernel():
                self.planner.solve(self.model)
            self._solved = True

    @torch.no_grad()
    def _warn_if_the_reward_is_elsewhere(self, data: Transitions) -> None:
        rng = torch.Generator(self.device).manual_seed(0)
        batch = Sampler(self.as_learned(data), self.device).sample(_STEPS_CHECKED, rng)
        guess = self.planner.reward(self.world(self.preprocessor.encode_observations(batch.observations)))
        explained = 1 - (self.preprocessor.decode_values(guess) - batch.rewards).var() / batch.rewards.var()
        if explained < _LEAST_EXPLAINED:
            log.warning(
                "The parts explain only %.0f%% of the reward, so the plan has little to aim at. Add the entries that "
                "it depends on to algo.parts, raise steps, or use experiment=cpu.",
                100 * max(0, float(explained)),
            )
