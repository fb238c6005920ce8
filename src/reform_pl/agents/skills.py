"""`algo.skills`: the algorithm chooses how the world's parts change next, and a learned skill brings that about.

Three things keep such a policy from stalling. The algorithm sees only the parts, so its choice stands while the robot
moves. A code reaches to the end of the next event, however long the log took to get there, so hardly any code means
waiting. And the skill is a flow, which takes one way where regression would average two.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn import functional

from reform_pl.agents.plan.noise import steadied
from reform_pl.agents.plan.parts import find_events
from reform_pl.data.angles import unwrapped
from reform_pl.data.automatic import MOST_STEPS
from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.data.returns import horizon, returns_over
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.models import Flow, Stage, StageLosses, on_kernel
from reform_pl.models.codes import WAVES, Codes, with_waves
from reform_pl.models.features import SHARPNESS
from reform_pl.utils.streams import StepStream

if TYPE_CHECKING:
    from reform_pl.agents.base import Agent

# A step's weight falls by e to this power for each length that it waits for its event. The algorithm's falls more
# slowly, since it must still see whole events from their start.
_SKILLS_HASTE, _HASTE = 5, 3
_NEVER = 3  # The lengths that it waits if none comes.
_LETTING_GO = 0.3  # The lengths after an event in which the robot only withdraws.
_ACCIDENTAL = 4  # An event smaller than its part's usual one is likely a bump, and counts as this power of the ratio.
_CODE_NOISE = 0.02  # The algorithm's codes are no more exact than this.
_NEAR_MEDIAN, _TEMPERATURE = 0.1, 0.7  # Both keep the skill from cloning the log's random actions.
_BATCH, _CPU = 256, torch.device("cpu")


class Changes(NamedTuple):
    """What follows each step of a log. Each has a first axis of [N]."""

    steps: np.ndarray
    codes: Tensor
    weights: np.ndarray
    leaves: np.ndarray  # The part that the robot is letting go of, or -1.
    sizes: np.ndarray  # Of the coming event, as a fraction of its part's median, and at most 1.


class Skills(Stage):
    name, updates_a_round, weight_decay = "skills", 50, 0.1
    mean: Tensor  # [entries], as is the next.
    deviation: Tensor
    visible: Tensor  # [n]: 1 for the entries of an observation that the skill sees.
    success: Tensor  # The log's best reward, and the bonus for it.

    def __init__(self, agent: "Agent", parts: list[list[int]], context: list[int], roams: bool) -> None:
        """`parts` and `context` are entries of a state. The context says what the goal is, and no code changes it."""
        super().__init__()
        options, self.parts, self.roams = agent.options, parts, roams
        self.entries = [entry for group in (*parts, context) for entry in group]
        self.codes, self.code_dim = Codes(list(map(len, parts)), roams), sum(map(len, parts))
        self.observation_shape = (len(self.entries) * (WAVES if roams else 1),)
        self.length, self.action_dim = cast(int, options.skills), agent.action_dim
        self.rounds = -(-(options.bc_steps or MOST_STEPS) // self.updates_a_round)
        seen = agent.observation_shape[0]
        shape = (seen + (4 + seen if roams else 3) * self.code_dim,)
        self.flow = Flow(shape, self.action_dim, options.hidden_dims, options.flow_steps, predicts_end=True)
        self.flow.requires_grad_(False)
        # The skill's noise comes as further rows of the algorithm's, so that a policy still takes one noise.
        self.noise_rows = -(-self.action_dim // self.code_dim)
        for name, size in {"mean": len(self.entries), "deviation": len(self.entries), "success": 2}.items():
            self.register_buffer(name, torch.ones(size))
        visible = torch.ones(agent.observation_shape)
        visible[parts[0] if roams else []] = 0  # Walking is the same everywhere.
        self.register_buffer("visible", visible, persistent=False)
        self._agent = (agent,)  # Not as a submodule, since this is one of the agent's.

    def measure(self, data: Transitions) -> None:
        states = self._agent[0].preprocessor.tidied(torch.as_tensor(data.states))[:, self.entries]
        self.mean.copy_(states.mean(0))
        self.deviation.copy_(states.std(0).where(states.std(0) > 0, 1))
        self.codes.measure(self._places_in(data)[data.state_index, : self.code_dim], self._changes(data).codes)
        self.success.copy_(torch.tensor([data.rewards.max(), np.ptp(data.rewards)]))
        ending = replace(data, masks=data.masks * (data.rewards < data.rewards.max()))
        self._agent[0].preprocessor.fit_rewards(self.rewarded(ending))

    def places(self, observations: Tensor) -> Tensor:
        """[batch, n] in the data's own units -> [batch, entries], standardised."""
        return (self._agent[0].preprocessor.tidied(observations)[:, self.entries] - self.mean) / self.deviation

    def observed(self, places: Tensor) -> Tensor:
        """The algorithm's observations. A flow needs waves to see walls, and would learn a few events by heart."""
        return with_waves(places) if self.roams else places

    def encode_batch(self, batch: Batch, noise: Tensor | None) -> Batch:
        """Of `applied` data. The first entries of `noise` [batch, n] blur the places."""
        blur = 0 if noise is None else noise[:, : len(self.entries)]
        return batch.changed(
            lambda one: one._replace(
                observations=self.observed(one.observations + blur),
                next_observations=self.observed(one.next_observations),
            )
        )

    def forward(self, observations: Tensor, codes: Tensor, noise: Tensor) -> Tensor:
        """Normalised observations, codes [batch, code_dim] and noise [batch, noise_rows, code_dim] -> a chunk."""
        temperature = 0 if self.roams else _TEMPERATURE  # A gait has one way on, and a stray step is a fall.
        return self.flow.actions(self._inputs(observations, codes), temperature * self._start(noise))

    def rewarded(self, data: Transitions) -> Transitions:
        """Success gets a bonus, and for ever if it ends the episode. Otherwise a graded reward's dips, such as for
        opening what must end shut, outweigh what lies beyond them."""
        best, bonus = self.success.tolist()
        lasting = np.where(data.masks, 1, horizon(data, self._agent[0].options.discount))
        return replace(data, rewards=(data.rewards + bonus * lasting * (data.rewards >= best)).astype(np.float32))

    def applied(self, data: Transitions) -> Transitions:
        """One normalised transition for each step, from place to place, with its code as the action."""
        (agent,), changes, (best, bonus) = self._agent, self._changes(data), self.success.tolist()
        discount = agent.options.discount
        rewards, masks = returns_over(self.rewarded(data), changes.steps, discount, self.length)
        # Play moves on from success, but parts stay where they are put, so success could last.
        stays = data.rewards[np.arange(len(data)) + changes.steps - 1] >= best
        rewards += stays * masks * discount * (best + bonus) * horizon(data, discount)
        masks *= ~stays
        encoded = agent.preprocessor.encode_rewards(*self.placed((torch.as_tensor(rewards), torch.as_tensor(masks))))
        ends = np.stack([data.state_index, data.state_index + changes.steps], 1).ravel()
        return Transitions(
            states=self._places_in(data)[ends].numpy(force=True),
            state_index=2 * row_numbers(len(data)),
            actions=changes.codes.clamp(-1, 1).numpy(),
            rewards=encoded.numpy(force=True),
            masks=masks,
            episode_ends=np.ones(len(data), bool),
            action_low=-np.ones(self.code_dim, np.float32),
            action_high=np.ones(self.code_dim, np.float32),
            weights=changes.weights,
        )

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        batches, sets = StepStream(seed, "skills' batches", _CPU), {}
        for name, one in ({"loss": data} | ({"held_out_loss": validation} if validation else {})).items():
            changes = self._to_learn(one, batches.at(-2))
            sampler = Sampler(replace(one, weights=changes.weights), _CPU, BatchSpec(self._agent[0].options.chunk))
            sets[name] = sampler, changes.codes.clamp(-1, 1)

        def errors() -> dict[str, float]:
            return {name: float(sum(self._losses(*one, 4, batches.at(-1))) / 4) for name, one in sets.items()}

        return StageLosses(lambda number: self._losses(*sets["loss"], self.updates_a_round, batches.at(number)), errors)

    def _to_learn(self, data: Transitions, rng: Generator) -> Changes:
        changes = self._changes(data)
        if self.roams:  # A wanderer's aim shows best in its next few steps.
            steps = 1 + (changes.steps * torch.rand(len(data), generator=rng).numpy()).astype(int)
            return changes._replace(codes=self._codes(data, steps))
        # Letting go is the same whatever comes next, and the log shows few of the ways in which it can go on. So
        # these steps count in full, each with a code for any other part.
        rows = np.flatnonzero(changes.leaves >= 0)
        others = changes.codes[torch.randint(len(changes.codes), (len(rows),), generator=rng)]
        suits = (others[np.arange(len(rows)), np.cumsum([0, *map(len, self.parts)])[changes.leaves[rows]]] == 0).numpy()
        weights = changes.weights ** (_SKILLS_HASTE / _HASTE) * changes.sizes**_ACCIDENTAL
        changes.codes[rows[suits]], weights[rows] = others[suits], 1
        return changes._replace(weights=weights)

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
        chosen, (far, near) = self.codes.chosen(codes), SHARPNESS
        change, seen = chosen * codes, observations * self.visible
        inputs = [seen, far * change, (near * change).tanh(), 2 * chosen - 1]
        if self.roams:  # A gait depends on the body times the heading, which a network is slow to find in noise.
            heading = change / (change.square().sum(-1, keepdim=True) + _CODE_NOISE**2).sqrt()
            inputs += [heading, (seen[:, None] * heading[..., None]).flatten(1)]
        return torch.cat(inputs, -1)

    def _start(self, noise: Tensor) -> Tensor:
        return noise.flatten(1)[:, : self.action_dim]

    def _places_in(self, data: Transitions) -> Tensor:
        return torch.cat([self.places(self.placed(block)) for block in torch.as_tensor(data.states).split(2**16)])

    def _changes(self, data: Transitions) -> Changes:
        """A step counts less the longer it waits for its event, since the robot may be after something else."""
        rows, left = np.arange(len(data)), data.steps_left()
        steps, ones = np.minimum(left, self.length), np.ones(len(data))
        if self.roams:
            return Changes(steps, self._codes(data, steps), ones, -ones.astype(int), ones)
        deviation = np.ones(data.states.shape[1])
        deviation[self.entries] = self.deviation.tolist()
        events = find_events(steadied(unwrapped(data)), self.parts, deviation)
        coming = np.searchsorted(events.last, rows)
        first, last = (np.append(ends, len(data))[coming] - rows for ends in (events.first, events.last))
        finishes = data.masks[rows + left - 1] == 0  # The last event of a demonstration is cut short.
        steps = np.select([last < left, finishes], [last + 1, left], steps)
        waits = np.select([last < left, finishes], [first.clip(min=0) / self.length, 0], _NEVER)
        before, after = np.append(-1, events.part)[coming], np.append(events.part, -1)[coming]
        since = rows - np.append(-np.inf, events.last)[coming]
        is_fresh = (since <= _LETTING_GO * self.length) & (since < first)
        is_fresh &= np.append(0, (rows + left)[events.last])[coming] > rows  # Of the same episode.
        codes = self._codes(data, steps)
        sizes = (codes[events.first] * self.codes.reach.cpu()).norm(dim=1).numpy()
        for own in (events.part == part for part in np.unique(events.part)):
            sizes[own] = (sizes[own] / np.median(sizes[own]).clip(min=1e-30)).clip(max=1)
        sizes = np.where(last < left, np.append(sizes, 1)[coming], 1)
        leaves = np.where(is_fresh & (before != after), before, -1)
        return Changes(steps, codes, np.exp(-_HASTE * waits), leaves, sizes)

    def _codes(self, data: Transitions, steps: np.ndarray) -> Tensor:
        places = self._places_in(data)[:, : self.code_dim]
        codes = (places[data.state_index + steps] - places[data.state_index]) / self.codes.reach
        return (codes * torch.cat(list(map(self.codes.chosen, codes.split(2**16))))).cpu()
