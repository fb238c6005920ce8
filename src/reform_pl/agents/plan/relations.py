"""How parts of one kind stand in each other's way: which of them can be moved, and where one can be put.

The networks see only offsets between two such parts, and the strongest pair decides. So what holds of one cube on
another holds of any two, at any height of a tower, however seldom the log builds one so high.
"""

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from reform_pl.agents.losses import Draws
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.models import MLP

_ABSENT = 1e4  # Taken off a logit, to leave it out.


class Relations(nn.Module):
    slots: Tensor  # [entries, slots]: see `Examples.tracking`
    alike: Tensor  # [parts, parts]: 1 for two parts with the same number of entries, if that is more than one

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world, sizes, size = world, torch.tensor(world.sizes), max(world.sizes)
        alike = ((sizes[:, None] == sizes) & (sizes > 1)).float().fill_diagonal_(0)
        self.register_buffer("alike", alike, persistent=False)
        self.register_buffer("slots", torch.zeros(world.size, size))
        width, features = world.settings.relation_width, world.settings.relation_features
        self.pinned = MLP((3 * size,), 0, (width, width), 1)
        self.beside = MLP((3 * size,), 0, (width, width), features)
        self.lands = MLP((size + features,), 0, (width,), 1)

    def forward(self, world: Tensor, outcomes: Outcome) -> Tensor:
        """[batch, outcomes]: the cost of moving a part that is less free than its kind, or to where none could be."""
        freedom = self._freedom(self._places(world))
        freest = (freedom[:, None] - _ABSENT * (1 - self.alike)).amax(2)
        pinned = self.world.settings.pessimism * (self.world.settings.least_odds - (freedom - freest)).relu()
        return pinned @ outcomes.part.T + self.landing_costs(world, outcomes)

    def landing_costs(self, world: Tensor, outcomes: Outcome) -> Tensor:
        """[batch, outcomes]"""
        others, goals = outcomes.part @ self.alike, (self.world.mask(outcomes.part) * outcomes.goal) @ self.slots
        # The worlds of a table have only a few places between them.
        places, where = self._places(world).flatten(0, 1).unique(dim=0, return_inverse=True)
        pairs = _on_offsets(self.beside, goals - places[:, None])[where.view(len(world), -1)].transpose(1, 2)
        odds = self._odds(pairs, others, goals.expand(len(world), -1, -1))
        return self.world.settings.pessimism * (self.world.settings.least_odds - odds).relu() * others.amax(1)

    def draw(self, size: int, rng: Generator) -> Draws:
        parts, slots = len(self.alike), self.slots.shape[1]
        return {
            "noise": torch.randn(size, parts + 3, slots, generator=rng, device=rng.device),
            "choices": torch.rand(size, parts + slots, generator=rng, device=rng.device),
        }

    def losses(self, before: Tensor, after: Tensor, draws: Draws) -> dict[str, Tensor]:
        """From the worlds [batch, entries] at the two ends of logged events."""
        parts, slots = len(self.alike), self.slots.shape[1]
        noise, (jitter, blur, crowding) = draws["noise"][:, :parts], draws["noise"][:, parts:].unbind(1)
        places, ends = self._places(before), self._places(after)
        part = functional.one_hot((ends - places).norm(dim=-1).argmax(1), parts).float()
        places, goal = (
            places + self.world.settings.noise * noise,
            (part[..., None] * ends).sum(1) + self.world.settings.noise * jitter,
        )
        others = part @ self.alike
        counts = others.amax(1)
        chances = (self._freedom(places) - _ABSENT * (1 - others - part)).log_softmax(1)

        # Near misses teach the rules: another event's end, this one's with one entry of that, a place that is taken,
        # another event's offset from a neighbour, and twice this one's.
        of_parts, of_slots = draws["choices"].split([parts, slots], 1)
        nearness = of_parts * others / (places - goal[:, None]).square().sum(-1).clamp_min(1e-6)
        neighbour = places.take_along_dim(nearness.argmax(1)[:, None, None], 1)[:, 0]
        misses = [
            goal.roll(1, 0),
            torch.where(of_slots == of_slots.amax(1, keepdim=True), goal.roll(1, 0), goal),
            neighbour + self.world.settings.crowding * crowding,
            neighbour + (goal - neighbour).roll(1, 0),
            2 * goal - neighbour,
        ]
        goals = torch.stack([goal, *misses])
        odds = self._odds(
            _on_offsets(self.beside, goals[:, :, None] - places), others, goals + self.world.settings.place_noise * blur
        )
        telling = functional.softplus(-odds[0]) + functional.softplus(odds[1:]).mean(0)
        return {"freedom": -(chances * part).sum(1).mean(), "landing": (counts * telling).mean()}

    def _places(self, world: Tensor) -> Tensor:
        """[batch, entries] -> [batch, parts, slots]"""
        return (world[:, None] * self.world.member) @ self.slots

    def _freedom(self, places: Tensor) -> Tensor:
        """[batch, parts]: the logit that each is the next of its kind to move."""
        pinned = _on_offsets(self.pinned, places[:, :, None] - places[:, None]).squeeze(-1)
        return -(pinned - _ABSENT * (1 - self.alike)).amax(2) * self.alike.amax(1)

    def _odds(self, pairs: Tensor, others: Tensor, goals: Tensor) -> Tensor:
        """[..., n]: of a part coming to rest at `goals` [..., n, slots], among the `others` [n, parts] of its kind.

        `pairs` [..., n, parts, features] are what `beside` makes of the offset from each part.
        """
        strongest = (pairs - _ABSENT * (1 - others[..., None])).amax(-2) * others.amax(1, keepdim=True)
        return self.lands(torch.cat([goals, strongest], -1).flatten(0, -2)).view(goals.shape[:-1])


def _on_offsets(network: MLP, offsets: Tensor) -> Tensor:
    features = torch.cat([(offsets / 0.3).tanh(), offsets.tanh(), (-(offsets / 0.2).square()).exp()], -1)
    return network(features.flatten(0, -2)).unflatten(0, offsets.shape[:-1])
