"""`algo.skills`: the algorithm chooses how the world's parts change next, and a learned skill brings that about.

Three things keep such a policy from stalling. The algorithm sees only the parts, so its choice stands while the robot
moves. A code reaches to the next change, however long the log took to get there, so hardly any code means waiting. And
the skill is a flow, which takes one way where regression would average two.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn import functional

from reform_pl.agents.plan.survey import survey
from reform_pl.data.automatic import MOST_STEPS
from reform_pl.data.batch import BatchSpec
from reform_pl.data.returns import horizon, returns_over
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.models import Flow, Stage, StageLosses, on_kernel
from reform_pl.utils.errors import UserError
from reform_pl.utils.streams import StepStream

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

log = logging.getLogger(__name__)

# `auto`: a log of so many steps, whose reward changes in under this fraction of them, gets skills of this length.
_FEWEST_STEPS, _STEPWISE, _LENGTH = 100_000, 0.05, 25
SKILLS_CHUNK = 3  # The least that `auto` gives. A skill that is asked at every step dithers before a grasp.
# In lengths of a skill. A step counts less by a factor of e for each such wait, since it may be on its way elsewhere.
_PATIENCE, _LONGEST_WAIT = 2, 6
_CODED = 0.999  # The quantile of a change's size that a code of 1 stands for.
_CODE_NOISE = 0.02  # The algorithm's codes are no more exact than this.
_NEAR_MEDIAN, _TEMPERATURE = 0.1, 0.7  # Both keep the skill from cloning the log's random actions.
_BATCH, _CPU = 256, torch.device("cpu")

Entries = dict[str, list[int]]  # Of a state: the "parts" that a code changes, and any "context" that says the goal.


def choose_skills(data: Transitions) -> tuple[int, Entries] | tuple[None, None]:
    """They are for joining the pieces of long play. Demonstrations, which end at their best reward, need none."""
    is_play = np.mean(data.rewards[data.episode_ends] == data.rewards.max()) < 0.5
    if len(data) >= _FEWEST_STEPS and is_play and np.mean(np.diff(data.rewards) != 0) < _STEPWISE:
        with suppress(UserError):
            entries = find_entries(data)
            log.info("This is long play, and its reward follows the world's parts, so algo.skills=%d.", _LENGTH)
            return _LENGTH, entries
    return None, None


def find_entries(data: Transitions) -> Entries:
    if data.goals:
        raise UserError("algo.skills does not work with task=goals. experiment=plan does.")
    try:
        found = survey(data)
    except UserError as error:
        raise UserError(f"algo.skills does not suit this log: {getattr(error, 'cause', 'its reward is flat')}.") from None
    return {"parts": list(sum(found.parts, ())), "context": list(found.context)}


class Changes(NamedTuple):
    """From each step of a log to a skill's length beyond the parts' next change. Each has a first axis of [N]."""

    steps: np.ndarray
    codes: Tensor
    weights: np.ndarray


class Skills(Stage):
    name, updates_a_round, weight_decay = "skills", 50, 0.1
    mean: Tensor  # [entries], as is the next.
    deviation: Tensor
    stride: Tensor  # [parts' entries], in deviations: the root mean square of the change in a skill's length,
    reach: Tensor  # and the change that a code of 1 stands for.
    success: Tensor  # The log's best reward, and the bonus for it.

    def __init__(self, agent: "Agent", parts: list[int], context: list[int]) -> None:
        super().__init__()
        options, self.entries, self.code_dim = agent.options, parts + context, len(parts)
        self.length, self.action_dim = options.skills or _LENGTH, agent.action_dim
        self.rounds = -(-(options.bc_steps or MOST_STEPS) // self.updates_a_round)
        shape = (agent.observation_shape[0] + 2 * self.code_dim,)
        self.flow = Flow(shape, self.action_dim, options.hidden_dims, options.flow_steps, predicts_end=True)
        self.flow.requires_grad_(False)
        # The skill's noise comes as further rows of the algorithm's, so that a policy still takes one noise.
        self.noise_rows = -(-self.action_dim // self.code_dim)
        sizes = dict.fromkeys(("mean", "deviation"), len(self.entries)) | dict.fromkeys(("stride", "reach"), len(parts))
        for name, size in (sizes | {"success": 2}).items():
            self.register_buffer(name, torch.ones(size))
        self._agent = (agent,)  # Not as a submodule, since this is one of the agent's.

    def measure(self, data: Transitions) -> None:
        states = self._agent[0].preprocessor.tidied(torch.as_tensor(data.states))[:, self.entries]
        self.mean.copy_(states.mean(0))
        self.deviation.copy_(states.std(0).where(states.std(0) > 0, 1))
        parts, later = self._parts(data), data.state_index + np.minimum(data.steps_left(), self.length)
        self.stride.copy_((parts[later] - parts[data.state_index]).square().mean(0).sqrt().clamp_min(1e-6))
        self.reach.fill_(1)
        sizes = self._changes(data).codes.abs().numpy()
        self.reach.copy_(torch.as_tensor(np.quantile(sizes, _CODED, axis=0)).maximum(self.stride))
        self.success.copy_(torch.tensor([data.rewards.max(), np.ptp(data.rewards)]))

    def seen(self, observations: Tensor) -> Tensor:
        """[batch, n] in the data's own units -> [batch, entries]: the algorithm's observations."""
        return (self._agent[0].preprocessor.tidied(observations)[:, self.entries] - self.mean) / self.deviation

    def forward(self, observations: Tensor, codes: Tensor, noise: Tensor) -> Tensor:
        """Normalised observations, codes [batch, code_dim] and noise [batch, noise_rows, code_dim] -> a chunk."""
        return self.flow.actions(self._inputs(observations, codes), _TEMPERATURE * self._start(noise))

    def rewarded(self, data: Transitions) -> Transitions:
        """Success gets a bonus, and for ever if it ends the episode. Otherwise a graded reward's dips, such as for
        unlocking what must end locked, outweigh what lies beyond them."""
        best, bonus = self.success.tolist()
        lasting = np.where(data.masks, 1, horizon(data, self._agent[0].options.discount))
        return replace(data, rewards=(data.rewards + bonus * lasting * (data.rewards >= best)).astype(np.float32))

    def applied(self, data: Transitions) -> Transitions:
        """One normalised transition for each step, with its code as the action."""
        (agent,), changes = self._agent, self._changes(data)
        rewards, masks = returns_over(self.rewarded(data), changes.steps, agent.options.discount)
        ends = np.stack([data.state_index, data.state_index + changes.steps], 1).ravel()
        return Transitions(
            states=self._seen_in(data)[ends].numpy(),
            state_index=2 * row_numbers(len(data)),
            actions=changes.codes.clamp(-1, 1).numpy(),
            rewards=agent.preprocessor.encode_rewards(*self.placed(torch.tensor(np.array([rewards, masks])))).numpy(
                force=True
            ),
            masks=masks,
            episode_ends=np.ones(len(data), bool),
            action_low=-np.ones(self.code_dim, np.float32),
            action_high=np.ones(self.code_dim, np.float32),
            weights=changes.weights,
        )

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        batches, sets = StepStream(seed, "skills' batches", _CPU), {}
        for name, one in ({"loss": data} | ({"held_out_loss": validation} if validation else {})).items():
            changes = self._changes(one)
            sampler = Sampler(replace(one, weights=changes.weights), _CPU, BatchSpec(self._agent[0].options.chunk))
            sets[name] = sampler, changes.codes.clamp(-1, 1)

        def errors() -> dict[str, float]:
            return {name: float(sum(self._losses(*one, 4, batches.at(-1))) / 4) for name, one in sets.items()}

        return StageLosses(lambda number: self._losses(*sets["loss"], self.updates_a_round, batches.at(number)), errors)

    def rate(self, done: float) -> float:
        return self._agent[0].options.lr * (1 - done)

    def _losses(self, sampler: Sampler, codes: Tensor, count: int, rng: Generator) -> Iterator[Tensor]:
        """Of so many batches, which are drawn and normalised together."""
        (agent,), size, steps = self._agent, count * _BATCH, self.flow.steps
        with torch.no_grad():
            rows = sampler.draw_rows(size, rng)
            blur = agent.options.observation_noise * torch.randn(size, *agent.preprocessor.encoded_shape, generator=rng)
            codes = codes[rows] + _CODE_NOISE * torch.randn(size, self.code_dim, generator=rng)
            start = self._start(agent.noise_source.sample((size, self.noise_rows, self.code_dim), rng))
            times = torch.randint(steps, (size, 1), generator=rng) / steps
            batch, blur, codes, start, times = self.placed((sampler.gather(rows), blur, codes, start, times))
            batch = agent.preprocessor.encode_batch(batch, blur)
            columns = self._inputs(batch.observations, codes), start.lerp(batch.actions, times), times, batch.actions
        for *inputs, actions in zip(*(column.split(_BATCH) for column in columns), strict=True):
            with on_kernel():
                loss = functional.smooth_l1_loss(self.flow.field(*inputs), actions, beta=_NEAR_MEDIAN)
            yield loss

    def _inputs(self, observations: Tensor, codes: Tensor) -> Tensor:
        strides = codes * self.reach / self.stride
        return torch.cat([observations, strides, strides.tanh()], -1)

    def _start(self, noise: Tensor) -> Tensor:
        return noise.flatten(1)[:, : self.action_dim]

    def _seen_in(self, data: Transitions) -> Tensor:
        """[states, entries], on the CPU."""
        return torch.cat([self.seen(self.placed(block)).cpu() for block in torch.as_tensor(data.states).split(2**16)])

    def _parts(self, data: Transitions) -> Tensor:
        return self._seen_in(data)[:, : self.code_dim]

    def _changes(self, data: Transitions) -> Changes:
        parts, left, longest = self._parts(data), data.steps_left(), _LONGEST_WAIT * self.length
        waits = waits_for_a_change((parts / self.stride.cpu()).numpy(), data, longest)
        steps = np.minimum(waits + self.length, left)
        codes = (parts[data.state_index + steps] - parts[data.state_index]) / self.reach.cpu()
        return Changes(steps, codes, np.exp(-waits / (_PATIENCE * self.length)))


def waits_for_a_change(values: np.ndarray, data: Transitions, longest: int) -> np.ndarray:
    """[N]: the steps until some entry of `values` [states, n] has changed by more than 1, or the episode has come to a
    terminal state. It is `longest` where neither is seen by then."""
    left, rows, columns = data.steps_left(), np.arange(len(data)), np.ascontiguousarray(values.T)
    waits = np.where(data.masks[rows + left - 1], longest, np.minimum(left, longest))
    for steps in range(1, longest):
        rows = rows[left[rows] >= steps]
        now = data.state_index[rows]
        has_changed = np.logical_or.reduce([abs(column[now + steps] - column[now]) > 1 for column in columns])
        waits[rows[has_changed]], rows = steps, rows[~has_changed]
    return waits
