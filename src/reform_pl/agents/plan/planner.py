"""Choosing the next outcome, by exact value iteration among a few logged values of each part."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d
from torch import Tensor, nn

from reform_pl.agents.plan.model import LEAST_ODDS, Model
from reform_pl.agents.plan.world import Outcome, Waves, World
from reform_pl.models import MLP

_WIDTHS = (64, 64)
_SHARPEST, _SHARPEST_WHILE_ROAMING = 8, 30  # In radians for each deviation.
_PRICE_OF_JOINT = 0.2
_LEVELS, _AROUND_A_CHANGE = 20, 15
# How many values a part has to choose from, and how many worlds they may make between them.
_OF_ONE_ENTRY, _OF_SEVERAL, _WHILE_ROAMING, _MOST_WORLDS = 6, 64, 1024, 2**17
MOST_PARTS = int(math.log2(_MOST_WORLDS))
_MOST_BEST, _MOST_BEST_WHILE_ROAMING, _CONTEXTS, _SAME = 24, 3, 4, 0.02
# A part that roams is only ever sent to one of its nearest values, and a long stride costs more than two short ones.
_NEAREST, _REACH = 24, 12
_DISCOUNT, _DISCOUNT_WHILE_ROAMING = 0.95, 0.999
_PESSIMISM = 5.0  # The cost of each unit by which an outcome's odds fall short.
_RARITY, _RARITY_WHILE_ROAMING, _ALIKE, _SELDOM_LED, _NEVER = 0.1, 0.5, 0.2, 0.2, 100
_ROWS_AT_ONCE = 16384


def telling_steps(rewards: np.ndarray) -> np.ndarray:
    """[N]: how often to draw each step. A third goes to all alike, a third to rare rewards, and a third to changes."""
    levels = (_LEVELS * (rewards - rewards.min()) / (np.ptp(rewards) or 1)).round().astype(int)
    rarity = np.bincount(levels)[levels] ** -0.5
    change = uniform_filter1d(abs(np.diff(rewards, append=rewards[-1])).astype(float), _AROUND_A_CHANGE).clip(min=0)
    return 1 + rarity / rarity.mean() + change / (change.mean() or 1)


class Reward(nn.Module):
    """A sum over the parts, so that it also holds where the log never has them all in place at once. A joint term adds
    what no such sum can give."""

    def __init__(self, world: World) -> None:
        super().__init__()
        self.sizes = world.sizes
        highest = _SHARPEST_WHILE_ROAMING if world.roams else _SHARPEST
        self.waves = nn.ModuleList(each := [Waves(size, 8 * size, highest) for size in world.sizes])
        self.of_parts = nn.ModuleList(MLP((waves.width,), 0, _WIDTHS, 1) for waves in each)
        self.joint = MLP((world.size,), 0, _WIDTHS, 1) if len(world.sizes) > 1 else None

    def forward(self, world: Tensor) -> Tensor:
        """[batch, entries] -> [batch]"""
        return self._terms(world).sum(-1)

    def _terms(self, world: Tensor) -> Tensor:
        each = zip(self.of_parts, self.waves, world.split(self.sizes, -1), strict=True)
        terms = [network(waves(values)) for network, waves, values in each]
        return torch.cat([*terms, self.joint(world)] if self.joint else terms, -1)

    def loss(self, world: Tensor, rewards: Tensor) -> Tensor:
        terms = self._terms(world)
        error = (terms.sum(-1) - rewards).square().mean()
        return error + _PRICE_OF_JOINT * terms[:, -1].abs().mean() if self.joint else error


class Planner(nn.Module):
    """The candidates are values that the log holds: some spread over all that happens, and some that earn most.

    Each combination of them is a cell of a table, so the plan can reach worlds that the log never shows. A network
    in the table's place overrates doing nothing: the best of many noisy values looks like progress.
    """

    part: Tensor  # [candidates, parts]; each part's candidates stand together
    goal: Tensor  # [candidates, entries]
    repeated: Tensor  # [candidates]: large where an earlier one is the same, as most of a switch's are
    rarity: Tensor  # [candidates]: a small cost, which settles ties in favour of what the log does often
    remainders: Tensor  # [cells]: each one's value, less its reward
    reach: Tensor  # How far apart two values may be and still count as alike.
    reward_unit: Tensor  # What one part can earn.

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world, self.reward, self.counts = world, Reward(world), _counts(world)
        part = torch.eye(len(self.counts)).repeat_interleave(torch.tensor(self.counts), 0)
        self.register_buffer("part", part, persistent=False)
        self.register_buffer("goal", torch.zeros(sum(self.counts), world.size))
        self.register_buffer("repeated", torch.zeros(sum(self.counts)))
        self.register_buffer("rarity", torch.zeros(sum(self.counts)))
        self.register_buffer("remainders", torch.zeros(math.prod(self.counts)))
        self.register_buffer("reach", torch.tensor(_ALIKE))
        self.register_buffer("reward_unit", torch.ones(()))

    def forward(self, model: Model, observations: Tensor) -> Outcome:
        """[batch, n] -> the outcome to bring about next."""
        candidates, costs, after = self._moves(model, self.world(observations))
        costs = costs + _PESSIMISM * (self.part[candidates] * model.interruption(observations)[:, None]).sum(-1)
        flat = after.flatten(0, 1)
        values = (self.reward(flat) / self.reward_unit + self.remainders[self._cell(flat)]).view_as(costs)
        chosen = candidates.gather(1, (values - costs).argmax(1, keepdim=True)).squeeze(1)
        return Outcome(self.part[chosen], self.goal[chosen])

    def solve(self, model: Model) -> None:
        """Choose the candidates and fill the table, under the reward as it is now."""
        self._choose_candidates(Outcome(model.logged_part, model.logged_world))
        worlds = torch.zeros_like(self.goal[:1])
        for goals, repeated in self._by_part(self.goal, self.repeated):
            worlds = (worlds[:, None] + goals[repeated == 0]).flatten(0, 1)
        cells, rewards = self._cell(worlds), self.reward(worlds)
        self.reward_unit.copy_((rewards.max() - rewards.min()).clamp_min(1e-6) / len(self.counts))
        rewards = (rewards - rewards.max()) / self.reward_unit
        costs, reached = [], []
        for some in worlds.split(1 + _ROWS_AT_ONCE // len(self.goal)):
            _, cost, after = self._moves(model, some)
            costs.append(cost)
            reached.append(self._cell(after.flatten(0, 1)).view_as(cost))
        discount = _DISCOUNT_WHILE_ROAMING if self.world.roams else _DISCOUNT
        values = iterate_values(rewards, cells, torch.cat(reached), torch.cat(costs), discount, len(self.remainders))
        self.remainders.copy_(values)[cells] -= rewards

    def _moves(self, model: Model, world: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From [batch, entries]: candidates and their costs [batch, count], and the worlds after them."""
        if self.world.roams:
            squares, candidates = (self.goal - world[:, None]).square().sum(-1).topk(_NEAREST, largest=False)
            costs = (squares / self.reach**2).square() + self.rarity[candidates]
        else:
            candidates = torch.arange(len(self.goal), device=world.device).expand(world.shape[0], -1)
            costs = self.rarity
        count, flat = candidates.shape[1], candidates.flatten()
        odds, after = model(
            world[:, None].expand(-1, count, -1).flatten(0, 1), Outcome(self.part[flat], self.goal[flat])
        )
        costs = costs + _PESSIMISM * (LEAST_ODDS - odds).relu().unflatten(0, (-1, count))
        return candidates, costs, after.unflatten(0, (-1, count))

    def _cell(self, world: Tensor) -> Tensor:
        """[batch, entries] -> [batch]: the cell with each part's nearest candidate."""
        cell = torch.zeros_like(world[:, 0], dtype=torch.long)
        for goals, repeated in self._by_part(self.goal, self.repeated):  # A goal is 0 outside its own part.
            cell = cell * len(goals) + (repeated + goals.square().sum(1) - 2 * world @ goals.T).argmin(1)
        return cell

    def _choose_candidates(self, logged: Outcome) -> None:
        """A value's worth is judged beside the other parts' values in the best of the `logged` worlds."""
        contexts = logged.goal[self.reward(logged.goal).topk(_CONTEXTS).indices]
        columns = self._by_part(self.goal, self.repeated, self.rarity)
        for leads, mask, (goals, repeated, rarity) in zip(logged.part.T > 0, self.world.member, columns, strict=True):
            values = logged.goal * mask
            worth = torch.stack([self.reward(values + (1 - mask) * context) for context in contexts]).sum(0)
            most = _MOST_BEST_WHILE_ROAMING if self.world.roams else _MOST_BEST
            best = _best(values, worth, min(most, math.ceil(len(goals) / 3)))
            # Regardless of the best, which may be accidents that no event leads to, right beside the usual value.
            goals.copy_(values[best + _typical(values.cpu().double().numpy(), len(goals) - len(best))])
            repeated.copy_(1e6 * ((goals[:, None] - goals).abs().amax(-1) < _SAME).tril(-1).any(1))
            rarity.copy_(self._rarity(goals, values, leads))

    def _by_part(self, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(*(column.split(self.counts) for column in columns), strict=True)

    def _rarity(self, goals: Tensor, values: Tensor, leads: Tensor) -> Tensor:
        """Of `goals` among a part's logged `values`. `leads` marks those that its own events brought about."""
        if self.world.roams:  # Places near a wall have half the company, and so are avoided.
            self.reach.copy_(torch.cdist(goals, goals).kthvalue(_REACH).values.median())
            alike = (torch.cdist(goals, values) < self.reach / 2).sum(1).clamp_min(1)
            return _RARITY_WHILE_ROAMING * (alike.median() / alike).log().relu()
        alike = torch.cdist(goals, values) < _ALIKE
        led = (alike & leads).sum(1)
        # Some values, such as a cube's in a closed drawer, are only ever reached by being carried there.
        only_carried = led <= _SELDOM_LED * leads.float().mean() * alike.sum(1)
        return _RARITY * (led.max().clamp_min(1) / led.clamp_min(1)).log() + _NEVER * only_carried


def iterate_values(
    rewards: Tensor, cells: Tensor, reached: Tensor, costs: Tensor, discount: float, size: int
) -> Tensor:
    """[size]: the value of each of `cells` [n], which is kept for ever or left for one of `reached` [n, moves]."""
    staying = rewards / (1 - discount)
    values = staying.min().repeat(size).index_put((cells,), staying)
    for _ in range(len(cells)):
        better = staying.maximum(rewards + discount * (values[reached] - costs).amax(1))
        if (better - values[cells]).max() < 1e-3:
            break
        values[cells] = better
    return values


def _counts(world: World) -> list[int]:
    counts = [_WHILE_ROAMING if world.roams else _OF_SEVERAL if size > 1 else _OF_ONE_ENTRY for size in world.sizes]
    while math.prod(counts) > _MOST_WORLDS:
        counts[counts.index(max(counts))] -= 1
    return counts


def _best(values: Tensor, worth: Tensor, count: int) -> list[int]:
    """Up to `count` rows, the best first, of which no two are all but the same."""
    rows: list[int] = []
    left = worth.clone()
    while len(rows) < count and left.max() > -torch.inf:
        rows.append(int(left.argmax()))
        left[(values - values[rows[-1]]).abs().amax(1) < _SAME] = -torch.inf
    return rows


def _typical(values: np.ndarray, count: int) -> list[int]:
    """`count` rows. The farthest from one another seed k-means, so that a rare kind of value keeps its place."""
    rows, distances = [], np.linalg.norm(values - values.mean(0), axis=1)
    for number in range(count):
        rows.append(int(distances.argmax()))
        away = np.linalg.norm(values - values[rows[-1]], axis=1)
        distances = np.minimum(distances, away) if number else away
    centres = values[rows]
    for _ in range(3):
        nearest = vq(values, centres)[0]
        for number in np.unique(nearest):
            centres[number] = values[nearest == number].mean(0)
    return vq(centres, values)[0].tolist()
