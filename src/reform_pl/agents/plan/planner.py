"""Planning for a reward: it is fitted to the parts, and its table is filled once."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Generator, Tensor, nn

from reform_pl.agents.losses import Draws, Scalars
from reform_pl.agents.plan.examples import Examples
from reform_pl.agents.plan.model import Model
from reform_pl.agents.plan.settings import RESTING
from reform_pl.agents.plan.table import ValueTable, reach_and_rarity, typical_rows
from reform_pl.agents.plan.world import Outcome, Waves, World
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import MLP, Preprocessor


def last_step(rewards: np.ndarray) -> float:
    """From the second highest reward to the highest, which is next to nothing if the reward is smooth."""
    return float(np.ptp(np.unique(rewards)[-2:]))


def telling_steps(rewards: np.ndarray) -> np.ndarray:
    """[N]: how often to draw each step. A third goes to all alike, a third to rare rewards, and a third to changes."""
    levels = (RESTING.reward_levels * (rewards - rewards.min()) / (np.ptp(rewards) or 1)).round().astype(int)
    rarity = np.bincount(levels)[levels] ** -0.5
    change = uniform_filter1d(abs(np.diff(rewards, append=rewards[-1])).astype(float), RESTING.around_a_change).clip(
        min=0
    )
    return 1 + rarity / rarity.mean() + change / (change.mean() or 1)


class Reward(nn.Module):
    """A sum over the parts, so that it also holds where the log never has them all in place at once. A joint term adds
    what no such sum can give."""

    def __init__(self, world: World) -> None:
        super().__init__()
        self.sizes, self._price, widths = world.sizes, world.settings.price_of_joint, world.settings.reward_widths
        self.waves = nn.ModuleList(each := [Waves(size, 8 * size, world.settings.sharpest) for size in world.sizes])
        self.of_parts = nn.ModuleList(MLP((waves.width,), 0, widths, 1) for waves in each)
        self.joint = MLP((world.size,), 0, widths, 1) if len(world.sizes) > 1 else None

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
        return error + self._price * terms[:, -1].abs().mean() if self.joint else error


class Planner(nn.Module):
    """The candidates are values that the log holds: some spread over all that happens, and some that earn most."""

    # These five are the `ValueTable`'s. The rarity settles ties in favour of what the log does often.
    part: Tensor
    goal: Tensor
    repeated: Tensor
    rarity: Tensor
    reach: Tensor
    remainders: Tensor  # [cells]: each one's value, less its reward
    reward_unit: Tensor  # What one part can earn.
    enough: Tensor  # The reward at which the task is done.
    step = 0.0  # The log's `last_step`, in the networks' units.

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world, self.reward, self.counts = world, Reward(world), _counts(world)
        part = torch.eye(len(self.counts)).repeat_interleave(torch.tensor(self.counts), 0)
        self.register_buffer("part", part, persistent=False)
        self.register_buffer("goal", torch.zeros(sum(self.counts), world.size))
        self.register_buffer("repeated", torch.zeros(sum(self.counts)))
        self.register_buffer("rarity", torch.zeros(sum(self.counts)))
        self.register_buffer("remainders", torch.zeros(math.prod(self.counts)))
        self.register_buffer("reach", torch.ones(()))
        self.register_buffer("reward_unit", torch.ones(()))
        self.register_buffer("enough", torch.tensor(torch.inf))

    def forward(self, model: Model, observations: Tensor, goals: Tensor) -> tuple[Outcome, Tensor]:
        """[batch, n], and no goals -> the next outcome, and whether none is needed [batch]."""
        table = self._table(model)
        outcome, _ = table.best_move(
            observations, lambda world: self.reward(world) / self.reward_unit + self.remainders[table.cell(world)]
        )
        return outcome, self.reward(self.world(observations)) >= self.enough

    def set_scales(self, preprocessor: Preprocessor, data: Transitions) -> None:
        preprocessor.reward_scale.fill_(float(np.ptp(data.rewards)) / len(self.world.parts))
        preprocessor.value_shift.fill_(float(data.rewards.max()))

    def prepare(self, model: Model, preprocessor: Preprocessor, data: Transitions) -> None:
        self.step = last_step(data.rewards) / float(preprocessor.reward_scale)

    def as_learned(self, data: Transitions, examples: Callable[[Transitions], Examples]) -> Transitions:
        """Each step with its own reward alone, however long a chunk is."""
        return replace(data, masks=np.zeros_like(data.masks), weights=telling_steps(data.rewards))

    def draw(self, size: int, rng: Generator) -> Draws:
        noise = torch.randn(shape := (size, self.world.size), generator=rng, device=rng.device)
        return {"noise": noise * torch.rand(shape, generator=rng, device=rng.device)}

    def losses(self, model: Model, batch: Batch, draws: Draws) -> Scalars:
        world = self.world(batch.observations) + self.world.settings.reward_noise * model.stride * draws["noise"]
        return {"reward": self.reward.loss(world, batch.rewards)}

    def solve(self, model: Model) -> None:
        """Choose the candidates and fill the table, under the reward as it is now."""
        self._choose_candidates(table := self._table(model), Outcome(model.logged_part, model.logged_world))
        rewards = self.reward(worlds := table.worlds())
        self.reward_unit.copy_((rewards.max() - rewards.min()).clamp_min(1e-6) / len(self.counts))
        self.enough.copy_(self._enough(worlds[rewards.argmax()]))
        rewards = (rewards - rewards.max()) / self.reward_unit
        discount = self.world.settings.discount
        values = table.values(worlds, rewards, rewards / (1 - discount), discount)
        self.remainders.copy_(values)[table.cell(worlds)] -= rewards

    def _enough(self, best: Tensor) -> Tensor:
        """Close to the best, since the reward is fitted smoothly, and has fallen little at a small region's edge."""
        offsets = self.world.settings.good_enough * torch.eye(len(best)).to(best)
        most = self.reward(best[None])[0]
        nearby = most - self.reward(best + torch.cat([offsets, -offsets])).min()
        return most - nearby.clamp_min(self.world.settings.of_a_step * self.step).clamp_max(
            self.world.settings.of_a_step * self.reward_unit
        )

    def _table(self, model: Model) -> ValueTable:
        candidates = self.counts, self.part, self.goal, self.repeated, self.rarity, self.reach
        return ValueTable(self.world, model, *candidates, self.world.settings.least_odds)

    def _choose_candidates(self, table: ValueTable, logged: Outcome) -> None:
        """A value's worth is judged beside the other parts' values in the best of the `logged` worlds."""
        contexts = logged.goal[self.reward(logged.goal).topk(self.world.settings.contexts).indices]
        columns, settings = table.by_part(self.goal, self.repeated, self.rarity), self.world.settings
        for leads, mask, (goals, repeated, rarity) in zip(logged.part.T > 0, self.world.member, columns, strict=True):
            values = logged.goal * mask
            worth = torch.stack([self.reward(values + (1 - mask) * context) for context in contexts]).sum(0)
            best = _best(values, worth, min(settings.most_best, math.ceil(len(goals) / 3)), settings.same_value)
            # Regardless of the best, which may be accidents that no event leads to, right beside the usual value.
            goals.copy_(values[best + typical_rows(values, len(goals) - len(best))])
            repeated.copy_(1e6 * ((goals[:, None] - goals).abs().amax(-1) < settings.same_value).tril(-1).any(1))
            rarity.copy_(self._rarity(goals, values, leads))

    def _rarity(self, goals: Tensor, values: Tensor, leads: Tensor) -> Tensor:
        """Of `goals` among a part's logged `values`. `leads` marks those that its own events brought about."""
        if self.world.roams:
            reach, rarity = reach_and_rarity(goals, values)
            self.reach.copy_(reach)
            return rarity
        alike = torch.cdist(goals, values) < self.world.settings.alike
        led = (alike & leads).sum(1)
        # Some values, such as a cube's in a closed drawer, are only ever reached by being carried there.
        only_carried = led <= self.world.settings.seldom_led * leads.float().mean() * alike.sum(1)
        return (
            self.world.settings.rarity * (led.max().clamp_min(1) / led.clamp_min(1)).log()
            + self.world.settings.never * only_carried
        )


def _counts(world: World) -> list[int]:
    counts = [world.settings.values[size > 1] for size in world.sizes]
    while math.prod(counts) > world.settings.most_worlds:
        counts[counts.index(max(counts))] -= 1
    return counts


def _best(values: Tensor, worth: Tensor, count: int, same: float) -> list[int]:
    """Up to `count` rows, the best first, of which no two are all but the same."""
    rows: list[int] = []
    left = worth.clone()
    while len(rows) < count and left.max() > -torch.inf:
        rows.append(int(left.argmax()))
        left[(values - values[rows[-1]]).abs().amax(1) < same] = -torch.inf
    return rows
