"""The steps of a log, each with the outcome that it led to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from reform_pl.agents.plan.context import find_context
from reform_pl.agents.plan.noise import steadied, waits
from reform_pl.agents.plan.parts import find_events
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.data.transitions import Transitions
from reform_pl.models import Preprocessor


class Drawn(NamedTuple):
    """In the networks' units."""

    observations: Tensor  # [size, n]
    outcome: Outcome  # Its goal is the whole world then.
    actions: Tensor  # [size, chunk * action_dim]
    carried: Tensor  # [size, entries]: how the event moved other parts, and 0 for those that it left alone
    busy: Tensor  # [size, parts]: 1 where the part is on its way


def ridge(inputs: Tensor, outputs: Tensor) -> Tensor:
    """[rows, n] and [rows, ...] -> the weights of a linear fit [n + 1, ...], with its bias last."""
    inputs = torch.nn.functional.pad(inputs, (0, 1), value=1).double()
    penalty = (1 + SURVEY.ridge * len(inputs)) * torch.eye(inputs.shape[1])
    return torch.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ outputs.double()).float()


class Examples:
    def __init__(self, data: Transitions, world: World, preprocessor: Preprocessor) -> None:
        self.world, self.preprocessor, self.chunk = world, preprocessor, len(preprocessor.action_low) // data.action_dim
        self._states, self._actions = torch.as_tensor(data.states), torch.as_tensor(data.actions)
        self._state_index, left = torch.as_tensor(data.state_index).long(), data.steps_left()
        steps, self._steady = np.arange(len(data)), steadied(data)
        if world.roams:
            part, first, last, event = (
                np.zeros_like(steps),
                steps,
                steps + np.minimum(left, world.settings.ahead) - 1,
                steps,
            )
        else:
            part, first, last = find_events(self._steady, world.parts)
            event = np.searchsorted(last, steps)
            steps = steps[np.append(last, np.inf)[event] < steps + left]
        self._left, self._event, self._part, self._first, self._last, self.steps = map(
            torch.as_tensor, (left, event, part, first, last, steps)
        )

    def stride(self, rng: Generator) -> Tensor:
        """The size of a usual outcome's change."""
        drawn = self.draw(SURVEY.sampled, rng)
        return self.world.change(self.world(drawn.observations), drawn.outcome).norm(dim=-1).mean()

    def tracking(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """A part that is being moved is where the hand is, so a linear map of the other entries then tells its values.

        Returns the map [n + 1, entries] to that guess's error, which at other times is how far the hand is from the
        part; and slots [entries, slots], which are alike for entries that follow the same entry of the hand.
        """
        world, moving = self.world, self.steps[self.steps >= self._first[self._event[self.steps]]]
        drawn = self.draw(SURVEY.sampled, rng, moving)
        body = drawn.observations.index_fill(1, world.entries, 0)
        gaps, slots = torch.zeros(body.shape[1] + 1, world.size), torch.zeros(world.size, max(world.sizes))
        for rows, entries in zip(drawn.outcome.part.T > 0, torch.arange(world.size).split(world.sizes), strict=True):
            gaps[:, entries] = weights = ridge(body[rows], world(drawn.observations[rows])[:, entries])
            gaps[world.entries[entries], entries] = -1
            slots[entries[weights[:-1].abs().argmax(0).argsort(stable=True)], torch.arange(len(entries))] = 1
        return gaps, slots

    def purposeful(self) -> Tensor:
        """Those of `steps` that are no further from their outcome than is usual for its part.

        Before that, the robot was fumbling or after something else, such as a drawer that turned out to be locked.
        Steps in which it only waits are left out too, or the skill would wait there for ever.
        """
        if self.world.roams:
            return self.steps
        steps = self.steps[~torch.as_tensor(waits(self._steady))[self.steps]]
        events = self._event[steps]
        durations = events.bincount(minlength=len(self._last)).float()
        usual = durations.clone()
        for part in self._part.unique():
            usual[self._part == part] = durations[self._part == part].quantile(self.world.settings.usual)
        return steps[self._last[events] - steps <= usual[events]]

    def carries(self) -> Tensor:
        """[parts, parts], bool: whether the first one's events move the second more often than by accident."""
        part = torch.eye(len(self.world.parts))[self._part]
        moved = self._others_moved(
            self.world(self.observed(self._first)), self._outcome(torch.arange(len(part)), self._last)
        )
        return part.T @ moved > (self.world.settings.accidents * part.sum(0)[:, None]).clamp_min(2)

    def moving_with_parts(self) -> Tensor:
        """[parts, n], bool: the entries that change in most of each part's events, and the context."""
        rows = self._state_index[torch.stack([self._first, (self._first + self._last) // 2, self._last])]
        rows[2] += 1
        ways = (
            self.preprocessor.encode_observations(torch.as_tensor(self._steady.states)[rows]).diff(dim=0).abs().sum(0)
        )
        part = torch.eye(len(self.world.parts))[self._part]
        moving = part.T @ (ways > 1e-3).float() > 0.5 * part.sum(0)[:, None]
        moving[:, list(find_context(self._steady, self.world.parts))] = True
        return moving

    def observed(self, steps: Tensor, later: int = 0) -> Tensor:
        """[size] -> [size, n]"""
        return self.preprocessor.encode_observations(self._states[self._state_index[steps] + later])

    def ends(self, size: int, rng: Generator) -> Outcome:
        """Of `size` events, as many different ones as there are."""
        events = torch.randperm(len(self._last), generator=rng)[torch.arange(size) % len(self._last)]
        return self._outcome(events, self._last[events])

    def events_as_steps(self, data: Transitions) -> Transitions:
        """`data`, which these examples are of, with one step from each event's start to its end."""
        first, last = (self._first.numpy(), self._last.numpy()) if len(self._last) else np.zeros((2, 1), int)
        rows = np.stack([data.state_index[first], data.state_index[last] + 1], 1)
        steps = replace(data.select(first), episode_ends=np.ones(len(first), bool), goals=False)
        return replace(steps, states=data.states[rows.flatten()], state_index=2 * np.arange(len(first)))

    def draw(self, size: int, rng: Generator, among: Tensor | None = None) -> Drawn:
        """Of `steps`, or of those `among` them."""
        among = self.steps if among is None else among
        return self.at(among[torch.randint(len(among), (size,), generator=rng)], rng)

    def at(self, steps: Tensor, rng: Generator) -> Drawn:
        events = self._event[steps]
        last = self._last[events]
        if self.world.roams:
            last = steps + ((last + 1 - steps) * torch.rand(len(steps), generator=rng)).long()
        return self._drawn(steps, events, last)

    def draw_letting_go(self, size: int, rng: Generator) -> Drawn:
        """Steps just after an event, each with that event's own outcome or with any of another part.

        Letting go is the same whatever comes next, and the log shows few of the ways in which it can go on.
        """
        done, other = torch.randint(len(self._last), (2, size), generator=rng)
        pauses = (self._first[1:] - self._last[:-1]).clamp_min(0)
        room = (
            torch.cat([pauses, pauses[-1:]])
            .minimum(self._left[self._last] - 1)[done]
            .minimum(self.world.settings.letting_go_within * pauses.median())
        )
        steps = self._last[done] + (room * torch.rand(size, generator=rng)).round().long()
        events = torch.where((self._part[other] == self._part[done]) | (other % 4 == 0), done, other)
        return self._drawn(steps, events, self._last[events])

    def _drawn(self, steps: Tensor, events: Tensor, last: Tensor) -> Drawn:
        observations, outcome = self.observed(steps), self._outcome(events, last)
        window = steps[:, None] + torch.arange(self.chunk).minimum(self._left[steps, None] - 1)
        actions = self.preprocessor.encode_actions(self._actions[window].flatten(1), observations)
        world = self.world(observations)
        carried = (outcome.goal - world) * self.world.mask(self._others_moved(world, outcome))
        busy = outcome.part * (steps >= self._first[events] + SURVEY.span)[:, None]
        return Drawn(observations, outcome, actions, carried, busy)

    def _others_moved(self, world: Tensor, outcome: Outcome) -> Tensor:
        """[size, parts]"""
        return (((outcome.goal - world).abs()[:, None] * self.world.member).amax(-1) > SURVEY.change) * (
            1 - outcome.part
        )

    def _outcome(self, events: Tensor, last: Tensor) -> Outcome:
        return Outcome(torch.eye(len(self.world.parts))[self._part[events]], self.world(self.observed(last, 1)))
