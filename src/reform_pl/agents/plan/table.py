"""A few values for each part, the table of all worlds that they make, and exact value iteration on it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.cluster.vq import vq
from torch import Tensor

from reform_pl.agents.plan.model import Model
from reform_pl.agents.plan.settings import ROAMING
from reform_pl.agents.plan.world import Outcome, World


@dataclass(frozen=True)
class ValueTable:
    """Each combination of the candidates is a cell, so a plan can reach worlds that the log never shows. A network in
    the table's place overrates doing nothing: the best of many noisy values looks like progress."""

    world: World
    model: Model
    counts: list[int]  # Of each part's candidates, which stand together.
    part: Tensor  # [candidates, parts]
    goal: Tensor  # [candidates, entries]; 0 outside its own part
    repeated: Tensor  # [candidates]: large where an earlier one is the same, as most of a switch's are
    rarity: Tensor  # [candidates]: the cost of aiming at it
    reach: Tensor  # Of a part that roams: how long a usual stride is.
    least_odds: float
    # Beside the model's: worlds [batch, entries] and all candidates -> [batch, candidates].
    more_costs: Callable[[Tensor, Outcome], Tensor] | None = None

    def worlds(self) -> Tensor:
        """[n, entries]: one for each cell that is no other's repeat."""
        worlds = torch.zeros_like(self.goal[:1])
        for goals, repeated in self.by_part(self.goal, self.repeated):
            worlds = (worlds[:, None] + goals[repeated == 0]).flatten(0, 1)
        return worlds

    def cell(self, world: Tensor) -> Tensor:
        """[batch, entries] -> [batch]: the cell with each part's nearest candidate."""
        cell = torch.zeros_like(world[:, 0], dtype=torch.long)
        for goals, repeated in self.by_part(self.goal, self.repeated):
            cell = cell * len(goals) + (repeated + goals.square().sum(1) - 2 * world @ goals.T).argmin(1)
        return cell

    def values(self, worlds: Tensor, rewards: Tensor, staying: Tensor, discount: float) -> Tensor:
        """[cells], from what each of the `worlds` earns in one move, and by being kept for ever."""
        costs, reached = [], []
        for some in worlds.split(1 + self.world.settings.rows_at_once // len(self.goal)):
            _, cost, after = self._moves(some)
            costs.append(cost)
            reached.append(self.cell(after.flatten(0, 1)).view_as(cost))
        moves = torch.cat(reached), torch.cat(costs)
        return iterate_values(rewards, staying, self.cell(worlds), *moves, discount, math.prod(self.counts))

    def best_move(self, observations: Tensor, value: Callable[[Tensor], Tensor]) -> tuple[Outcome, Tensor]:
        """[batch, n] -> the outcome whose world has the highest `value` less its cost, and that difference [batch]."""
        candidates, costs, after = self._moves(self.world(observations))
        costs = costs + self.world.settings.pessimism * (
            self.part[candidates] * self.model.interruption(observations)[:, None]
        ).sum(-1)
        gains = value(after.flatten(0, 1)).view_as(costs) - costs
        chosen = candidates.gather(1, gains.argmax(1, keepdim=True)).squeeze(1)
        return Outcome(self.part[chosen], self.goal[chosen]), gains.amax(1)

    def by_part(self, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(*(column.split(self.counts) for column in columns), strict=True)

    def _moves(self, world: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From [batch, entries]: candidates and their costs [batch, count], and the worlds after them."""
        if self.world.roams:
            squares, candidates = (
                (self.goal - world[:, None]).square().sum(-1).topk(self.world.settings.nearest, largest=False)
            )
            costs = (squares / self.reach**2).square() + self.rarity[candidates]
        else:
            candidates = torch.arange(len(self.goal), device=world.device).expand(world.shape[0], -1)
            costs = self.rarity
        count, flat = candidates.shape[1], candidates.flatten()
        before, outcome = world[:, None].expand(-1, count, -1).flatten(0, 1), Outcome(self.part[flat], self.goal[flat])
        odds, after = self.model(before, outcome)
        costs = costs + self.world.settings.pessimism * (self.least_odds - odds).relu().unflatten(0, (-1, count))
        if self.more_costs:
            costs = costs + self.more_costs(world, Outcome(self.part, self.goal))
        return candidates, costs, after.unflatten(0, (-1, count))


def iterate_values(
    rewards: Tensor, staying: Tensor, cells: Tensor, reached: Tensor, costs: Tensor, discount: float, size: int
) -> Tensor:
    """[size]: the value of each of `cells` [n], which is kept for ever or left for one of `reached` [n, moves]."""
    values = staying.min().repeat(size).index_put((cells,), staying)
    for _ in range(len(cells)):
        better = staying.maximum(rewards + discount * (values[reached] - costs).amax(1))
        if (better - values[cells]).max() < 1e-3:
            break
        values[cells] = better
    return values


def reach_and_rarity(places: Tensor, logged: Tensor) -> tuple[Tensor, Tensor]:
    """For a part that roams. Places near a wall have half the company among the `logged` ones, and so are avoided."""
    reach = torch.cdist(places, places).kthvalue(ROAMING.reach).values.median()
    alike = (torch.cdist(places, logged) < reach / 2).sum(1).clamp_min(1)
    return reach, ROAMING.rarity * (alike.median() / alike).log().relu()


def typical_rows(values: Tensor, count: int) -> list[int]:
    """The farthest from one another seed k-means, so that a rare kind of value keeps its place."""
    points = values.cpu().double().numpy()
    rows, distances = [], np.linalg.norm(points - points.mean(0), axis=1)
    for number in range(count):
        rows.append(int(distances.argmax()))
        away = np.linalg.norm(points - points[rows[-1]], axis=1)
        distances = np.minimum(distances, away) if number else away
    centres = points[rows]
    for _ in range(3):
        nearest = vq(points, centres)[0]
        for number in np.unique(nearest):
            centres[number] = points[nearest == number].mean(0)
    return vq(centres, points)[0].tolist()
