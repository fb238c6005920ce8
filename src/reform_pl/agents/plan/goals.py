"""Planning for a goal: the cheapest way from the present world to it, in a small table that is made for the two."""

import math
from collections import OrderedDict
from collections.abc import Callable

import torch
from torch import Generator, Tensor, nn

from reform_pl.agents.losses import Draws, Scalars
from reform_pl.agents.plan.context import Wanted, best_states
from reform_pl.agents.plan.examples import Examples
from reform_pl.agents.plan.model import Model
from reform_pl.agents.plan.relations import Relations
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.table import ValueTable, reach_and_rarity, typical_rows
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import Preprocessor


class GoalPlanner(nn.Module):
    """A part's candidates are its value in the goal, its present one, and usual ones at which it can wait."""

    stops: Tensor  # [stops, entries]; each part's stand together, the commonest first
    rarity: Tensor  # [stops]
    reach: Tensor
    slack: Tensor  # [entries]: how far from the goal's value is as good as there

    def __init__(self, world: World, context: tuple[int, ...]) -> None:
        """With a `context`, those entries say what the goal is."""
        super().__init__()
        self.world, self.settings, self.relations = world, world.settings, Relations(world)
        self.wanted = Wanted(world, context) if context else None
        self.counts = [self.settings.stops[size > 1] for size in world.sizes]
        self.register_buffer("stops", torch.zeros(sum(self.counts), world.size))
        self.register_buffer("rarity", torch.zeros(sum(self.counts)))
        self.register_buffer("reach", torch.ones(()))
        self.register_buffer("slack", torch.zeros(world.size))
        self._values: OrderedDict[bytes, Tensor] = OrderedDict()  # By the candidates, of which they are a function.

    def forward(self, model: Model, observations: Tensor, goals: Tensor) -> tuple[Outcome, Tensor]:
        """[batch, n] twice -> the next outcome, and whether none is needed [batch]."""
        goals = self.wanted(observations) if self.wanted else self.world(goals)
        each = [self._plan(model, *pair) for pair in zip(observations, goals, strict=True)]
        part, goal, is_done = map(torch.cat, zip(*each, strict=True))
        return Outcome(part, goal), is_done

    def set_scales(self, preprocessor: Preprocessor, data: Transitions) -> None:
        """Parts that are logged in the same units get the same scales, so that equal values mean the same place."""
        mean, scale = preprocessor.observation_mean, preprocessor.observation_scale
        for size in set(self.world.sizes) - {1}:
            entries = torch.tensor([part for part in self.world.parts if len(part) == size])
            centre, spread = mean[entries].mean(0), scale[entries].mean(0)
            if torch.cat([mean[entries] - centre, scale[entries] - spread]).abs().lt(SURVEY.same_units * spread).all():
                mean[entries], scale[entries] = centre, spread

    def prepare(self, model: Model, preprocessor: Preprocessor, data: Transitions) -> None:
        self.relations.slots.copy_(model.slots)
        if self.wanted:
            best = torch.as_tensor(best_states(data), device=self.slack.device)
            self.slack.copy_(self.wanted.fit(preprocessor.encode_observations(best)))

    def as_learned(self, data: Transitions, examples: Callable[[Transitions], Examples]) -> Transitions:
        return examples(data).events_as_steps(data)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.relations.draw(size, rng)

    def losses(self, model: Model, batch: Batch, draws: Draws) -> Scalars:
        return self.relations.losses(self.world(batch.observations), self.world(batch.next_observations), draws)

    def solve(self, model: Model) -> None:
        """Choose the stops, among the values that each part's own events have led to."""
        self._values.clear()
        columns = zip(model.logged_part.T > 0, self.world.member, self.stops.split(self.counts), strict=True)
        for leads, mask, stops in columns:
            values = model.logged_world[leads] * mask
            typical = values[typical_rows(values, len(stops))]
            company = torch.cdist(values, typical).argmin(1).bincount(minlength=len(stops))
            stops.copy_(typical[company.argsort(descending=True, stable=True)])
        if self.world.roams:
            self.reach, self.rarity = reach_and_rarity(self.stops, model.logged_world)

    def _plan(self, model: Model, observation: Tensor, goal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        present = self.world(observation[None])
        table = self._table(model, self.settings.grid * (present[0] / self.settings.grid).round(), goal)
        key = table.goal.numpy(force=True).tobytes() + table.rarity.numpy(force=True).tobytes()
        if (values := self._values.pop(key, None)) is None:
            staying = -self._shortfall(worlds := table.worlds(), goal)
            values = table.values(worlds, -torch.ones_like(staying), staying, discount=1)
        self._values[key] = values
        if len(self._values) > self.settings.tables_kept:
            self._values.popitem(last=False)
        outcome, gain = table.best_move(observation[None], lambda world: values[table.cell(world)] - 1)
        return *outcome, -self._shortfall(present, goal) >= gain

    def _shortfall(self, worlds: Tensor, goal: Tensor) -> Tensor:
        """[batch]: the cost of ending in each world, in moves."""
        squares = ((worlds - goal).abs() - self.slack).relu().square() @ self.world.member.T
        tolerances = squares.new_tensor([self.settings.tolerances[size > 1] for size in self.world.sizes])
        if self.world.roams:
            tolerances = self.settings.tolerance_in_strides * self.reach
        return (squares / tolerances**2).square().clamp_max(self.settings.most_moves).sum(1)

    def _table(self, model: Model, present: Tensor, goal: Tensor) -> ValueTable:
        if self.world.roams:
            values, costs = [torch.cat([goal[None], self.stops])], [nn.functional.pad(self.rarity, (1, 0))]
        else:
            values, costs = self._candidates(present, goal)
            for cost, is_carried in zip(costs, self._only_carried_there(model, goal), strict=True):
                cost[0] = self.settings.cost_of_putting * is_carried
        counts, rarity = list(map(len, values)), torch.cat(costs)
        part = torch.eye(len(counts)).repeat_interleave(torch.tensor(counts), 0).to(rarity)
        more = self.relations if self.relations.alike.any() else None
        is_one_kind = min(self.world.sizes) == max(self.world.sizes) > 1
        least = self.settings.least_odds_of_one_kind if is_one_kind else self.settings.least_odds
        return ValueTable(
            self.world, model, counts, part, torch.cat(values), 0 * rarity, rarity, self.reach, least, more
        )

    def _only_carried_there(self, model: Model, goal: Tensor) -> Tensor:
        """[parts]: whether others carry it, and it is hardly ever put at its goal, as a cube in a shut drawer is."""
        is_near = (model.logged_world - goal).square() @ self.world.member.T < SURVEY.change**2
        is_seldom_put = (is_near * model.logged_part).sum(0) <= self.settings.seldom_put * model.logged_part.sum(0)
        return model.carries.any(0) & is_seldom_put & ~self.relations.alike.any(1)  # The top of a tower is rare too.

    def _candidates(self, present: Tensor, goal: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """For each part, its values [count, entries] and the cost of aiming at each [count]."""
        stops, has_kind = self._stops_between(present, goal), self.relations.alike.any(1).tolist()
        aims, starts = goal * self.world.member, present * self.world.member
        is_away = ((aims - starts).norm(dim=1) > self.settings.at_the_goal).tolist()

        for most, fewest, among in (
            (self.settings.few_worlds, 1, has_kind),
            (self.settings.most_worlds, 0, [True] * len(stops)),
        ):
            while math.prod(1 + len(own) + away for own, away in zip(stops, is_away, strict=True)) > most:
                longest = max(range(len(stops)), key=lambda part: among[part] * len(stops[part]))
                if among[longest] * len(stops[longest]) <= fewest:
                    break
                stops[longest] = stops[longest][:-1]
        values, costs = [], []
        for aim, own, start in zip(aims, stops, starts, strict=True):
            own = torch.cat([aim[None], own])
            is_new = bool((own - start).norm(dim=1).min() > self.settings.at_the_goal)
            values.append(torch.cat([own, start[None]]) if is_new else own)
            costs.append(own.new_tensor([0] * len(own) + [self.settings.never] * is_new))
        return values, costs

    def _stops_between(self, present: Tensor, goal: Tensor) -> list[Tensor]:
        """Each part's, without repeats, and with those first that are free both now and in the goal."""
        part = torch.eye(len(self.counts)).repeat_interleave(torch.tensor(self.counts), 0).to(goal)
        costs = self.relations.landing_costs(torch.stack([present, goal]), Outcome(part, self.stops)).sum(0)
        chosen = []
        for stops, cost, mask in zip(
            self.stops.split(self.counts), costs.split(self.counts), self.world.member, strict=True
        ):
            values = torch.cat([(goal * mask)[None], stops[cost.argsort(stable=True)]])
            chosen.append(values[~(torch.cdist(values, values) < SURVEY.change).tril(-1).any(1)][1:])
        return chosen
