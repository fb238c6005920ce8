"""Planning for a goal: the cheapest way from the present world to it, in a small table that is made for the two."""

import math
from collections import OrderedDict

import torch
from torch import Tensor, nn

from reform_pl.agents.plan.model import LEAST_ODDS, Model
from reform_pl.agents.plan.relations import Relations
from reform_pl.agents.plan.table import MOST_WORLDS, NEVER, PLACES, Table, reach_and_rarity, typical_rows
from reform_pl.agents.plan.world import Outcome, World

_OF_ONE_ENTRY, _OF_SEVERAL = 4, 12  # How many of its usual values a part may stop at on the way.
_FEW_WORLDS = 300  # Parts of one kind give up such stops, but for one each, until the table is this small.
# A part that is this many deviations from its goal is worth one more move, and twice as far, sixteen.
_TOLERANCE, _TOLERANCE_OF_ONE_ENTRY, _TOLERANCE_IN_STRIDES, _MOST_MOVES = 0.18, 0.3, 0.12, 1000
# A goal may lie anywhere, so a move that is only unusual is no reason for a detour. But a lock shows only in the odds,
# so this is only for worlds of one kind of part, such as cubes.
_LEAST_ODDS = -3.0
_APART, _SAME = 0.3, 0.1
_HARDLY, _CARRIED = 0.003, 10  # A share of a part's events, and the cost in moves of putting it where so few end.
_GRID, _TABLES_KEPT = 0.04, 32  # While the parts rest, one table serves.


class GoalPlanner(nn.Module):
    """A part's candidates are its value in the goal, its present one, and usual ones at which it can wait."""

    stops: Tensor  # [stops, entries]; each part's stand together, the commonest first
    rarity: Tensor  # [stops]
    reach: Tensor
    slack: Tensor  # [entries]: how far from the goal's value is as good as there

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world, self.relations = world, Relations(world)
        self.counts = [PLACES if world.roams else _OF_SEVERAL if size > 1 else _OF_ONE_ENTRY for size in world.sizes]
        self.register_buffer("stops", torch.zeros(sum(self.counts), world.size))
        self.register_buffer("rarity", torch.zeros(sum(self.counts)))
        self.register_buffer("reach", torch.ones(()))
        self.register_buffer("slack", torch.zeros(world.size))
        self._values: OrderedDict[bytes, Tensor] = OrderedDict()  # By the candidates, of which they are a function.

    def forward(self, model: Model, observations: Tensor, goals: Tensor) -> tuple[Outcome, Tensor]:
        """[batch, n] and worlds [batch, entries] -> the next outcome, and whether none is needed [batch]."""
        each = [self._plan(model, *pair) for pair in zip(observations, goals, strict=True)]
        part, goal, is_done = map(torch.cat, zip(*each, strict=True))
        return Outcome(part, goal), is_done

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
        table = self._table(model, _GRID * (present[0] / _GRID).round(), goal)
        key = table.goal.numpy(force=True).tobytes() + table.rarity.numpy(force=True).tobytes()
        if (values := self._values.pop(key, None)) is None:
            staying = -self._shortfall(worlds := table.worlds(), goal)
            values = table.values(worlds, -torch.ones_like(staying), staying, discount=1)
        self._values[key] = values
        if len(self._values) > _TABLES_KEPT:
            self._values.popitem(last=False)
        outcome, gain = table.best_move(observation[None], lambda world: values[table.cell(world)] - 1)
        return *outcome, -self._shortfall(present, goal) >= gain

    def _shortfall(self, worlds: Tensor, goal: Tensor) -> Tensor:
        """[batch]: the cost of ending in each world, in moves."""
        squares = ((worlds - goal).abs() - self.slack).relu().square() @ self.world.member.T
        tolerances = squares.new_tensor([_TOLERANCE if n > 1 else _TOLERANCE_OF_ONE_ENTRY for n in self.world.sizes])
        if self.world.roams:
            tolerances = _TOLERANCE_IN_STRIDES * self.reach
        return (squares / tolerances**2).square().clamp_max(_MOST_MOVES).sum(1)

    def _table(self, model: Model, present: Tensor, goal: Tensor) -> Table:
        if self.world.roams:
            values, costs = [torch.cat([goal[None], self.stops])], [nn.functional.pad(self.rarity, (1, 0))]
        else:
            values, costs = self._candidates(present, goal)
            for cost, is_carried in zip(costs, self._only_carried_there(model, goal), strict=True):
                cost[0] = _CARRIED * is_carried
        counts, rarity = list(map(len, values)), torch.cat(costs)
        part = torch.eye(len(counts)).repeat_interleave(torch.tensor(counts), 0).to(rarity)
        more = self.relations if self.relations.alike.any() else None
        is_one_kind = min(self.world.sizes) == max(self.world.sizes) > 1
        least = _LEAST_ODDS if is_one_kind and not self.world.roams else LEAST_ODDS
        return Table(self.world, model, counts, part, torch.cat(values), 0 * rarity, rarity, self.reach, least, more)

    def _only_carried_there(self, model: Model, goal: Tensor) -> Tensor:
        """[parts]: whether others carry it, and it is hardly ever put at its goal, as a cube in a shut drawer is."""
        is_near = (model.logged_world - goal).square() @ self.world.member.T < _APART**2
        is_seldom_put = (is_near * model.logged_part).sum(0) <= _HARDLY * model.logged_part.sum(0)
        return model.carries.any(0) & is_seldom_put & ~self.relations.alike.any(1)  # The top of a tower is rare too.

    def _candidates(self, present: Tensor, goal: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """For each part, its values [count, entries] and the cost of aiming at each [count]."""
        stops, has_kind = self._stops_between(present, goal), self.relations.alike.any(1).tolist()
        aims, starts = goal * self.world.member, present * self.world.member
        is_away = ((aims - starts).norm(dim=1) > _SAME).tolist()

        for most, fewest, among in ((_FEW_WORLDS, 1, has_kind), (MOST_WORLDS, 0, [True] * len(stops))):
            while math.prod(1 + len(own) + away for own, away in zip(stops, is_away, strict=True)) > most:
                longest = max(range(len(stops)), key=lambda part: among[part] * len(stops[part]))
                if among[longest] * len(stops[longest]) <= fewest:
                    break
                stops[longest] = stops[longest][:-1]
        values, costs = [], []
        for aim, own, start in zip(aims, stops, starts, strict=True):
            own = torch.cat([aim[None], own])
            is_new = bool((own - start).norm(dim=1).min() > _SAME)
            values.append(torch.cat([own, start[None]]) if is_new else own)
            costs.append(own.new_tensor([0] * len(own) + [NEVER] * is_new))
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
            chosen.append(values[~(torch.cdist(values, values) < _APART).tril(-1).any(1)][1:])
        return chosen
