"""Things that lie elsewhere in each episode, however small: patches that each first frame has exactly once.

Pictures are [..., channels, height, width], from 0 to 255. Places are x and y in pixels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from reform_pl.models.vision.settings import TRACKER

SIDE = 2 * TRACKER.reach + 1


class Things(NamedTuple):
    patches: Tensor  # [things, channels, side, side]
    weights: Tensor  # [things, 1, side, side]: low where what lies around or behind the thing shows

    @property
    def shares(self) -> Tensor:
        """The weights, with a sum of 1 for each thing."""
        return self.weights / self.weights.sum((2, 3), keepdim=True).clamp_min(1e-9)

    def costs(self, pictures: Tensor) -> Tensor:
        """[batch, things, height - 2 * reach, width - 2 * reach]: the weighted squared error at each place."""
        pictures, patches = pictures - 128, self.patches - 128  # Smaller squares round less.
        inputs = torch.cat([pictures, pictures.square().sum(1, keepdim=True)], 1)
        kernels = torch.cat([-2 * self.weights * patches, self.weights], 1)
        return functional.conv2d(inputs, kernels, (self.weights * patches.square()).sum((1, 2, 3))).clamp_min(0)

    def chosen(self, which: Tensor | list[int]) -> "Things":
        return Things(self.patches[which], self.weights[which])


class Matches(NamedTuple):
    places: Tensor  # [pictures, things, 2]
    cost: Tensor  # [pictures, things]
    runner_up: Tensor

    @property
    def are_sure(self) -> Tensor:
        return self.cost < TRACKER.sure * self.runner_up

    @property
    def clarity(self) -> Tensor:
        return (self.runner_up / self.cost).log().mean(0)


def smoothed(frames: Tensor, gain: Tensor) -> Tensor:
    """[..., height, width, channels] -> pictures without the grain of noise and of jagged edges."""
    pictures = (gain * frames).movedim(-1, -3)
    planes = functional.pad(pictures.reshape(-1, 1, *pictures.shape[-2:]), (1, 1, 1, 1), mode="replicate")
    taps = torch.tensor([0.2, 0.6, 0.2])
    return functional.conv2d(planes, taps.outer(taps)[None, None]).view(pictures.shape)


def steadied(pictures: Tensor) -> Tensor:
    """[steps, channels, height, width] -> the first, with less noise: each pixel's mean over the steps it is still."""
    changes = functional.avg_pool2d((pictures - pictures[0]).square().sum(1, keepdim=True), 5, 1, 2)
    is_still = changes <= 1 + TRACKER.moved**2 * changes[:2].amax(0).quantile(TRACKER.noisy)
    return (is_still * pictures).sum(0) / is_still.sum(0)


class Background(NamedTuple):
    usual: Tensor  # [channels, height, width]
    noise: Tensor
    variance: Tensor  # [height, width], between episodes
    is_busy: Tensor  # [height, width]: where things lie so often that the usual picture may hold one

    @classmethod
    def of(cls, starts: Tensor) -> "Background":
        usual = starts.median(0).values
        differences = (starts - usual).norm(dim=1)
        # A codec leaves the plain parts of a picture without noise, so they must not set the level.
        noise = (TRACKER.beyond_noise * differences.median(0).values.quantile(TRACKER.noisy)).clamp_min(TRACKER.faint)
        return cls(usual, noise, differences.square().mean(0), (differences > noise).float().mean(0) > TRACKER.busy)

    def marks(self, pictures: Tensor) -> Tensor:
        """[batch, 1, height, width]: how far they are from the usual picture, where 1 is just beyond noise."""
        return (pictures - self.usual).norm(dim=1, keepdim=True) / self.noise


def find_things(starts: Tensor, background: Background, most: int) -> Things:
    """From a picture of each episode's start."""
    things = _seeds(starts[: TRACKER.seeding], background)
    if len(starts) < TRACKER.episodes[0] or not len(things.patches) or min(starts.shape[2:]) < 2 * SIDE:
        return things.chosen([])
    marks = background.marks(starts)
    for _ in range(TRACKER.rounds):
        # At the centre of its weights, since a seed may have lain on its thing's edge.
        places = match(things, starts, background).places + things.shares.flatten(1) @ _offsets()
        patches = patches_at(starts, places)
        usual = patches.median(0).values
        errors = (patches - usual).square().mean(2, keepdim=True)
        is_its_own = (2 * patches_at(marks, places) - 1).clamp(0, 1).mean(0).square()
        things = Things(usual, is_its_own / (TRACKER.alike**2 + TRACKER.varying * errors.mean(0)))
    found = match(things, starts, background)
    # A small thing may vary in size. But an unclear patch of a large one is an edge, along which a match slides.
    are_real = (found.are_sure.float().mean(0) >= TRACKER.mostly) & (
        _stand_alone(things) | (found.clarity > math.log(TRACKER.clear))
    )
    are_real &= is_its_own.amax((1, 2, 3)) > TRACKER.solid
    return things.chosen(_distinct(found, are_real, most))


def match(things: Things, pictures: Tensor, background: Background) -> Matches:
    each = []
    for picture in pictures.split(1):
        costs = things.costs(picture)[0]
        # With the variance, a thing may lie where it so often does that the usual picture holds it.
        surprise = background.marks(picture).square() + background.variance / background.noise**2
        surprise = functional.conv2d(surprise, things.shares)[0]
        handicapped = (costs + 1) * (1 + TRACKER.unchanged / surprise.clamp_min(1e-6))
        cost, cells = handicapped.flatten(1).min(1)
        places = refined(costs, cells)
        rows, columns = ((torch.arange(costs.shape[2 - axis]) - places[:, [axis]]).abs() for axis in (1, 0))
        is_near = rows[..., None].maximum(columns[:, None]) < TRACKER.elsewhere
        each.append((places + TRACKER.reach, cost, handicapped.masked_fill_(is_near, torch.inf).amin((1, 2))))
    return Matches(*map(torch.stack, zip(*each, strict=True)))


def refined(costs: Tensor, cells: Tensor) -> Tensor:
    """[n, height, width] and a flat index into each -> [n, 2]: the minimum of a parabola through that pixel."""
    height, width = costs.shape[1:]
    rows, y, x, around = torch.arange(len(costs)), cells // width, cells % width, torch.tensor([[-1], [0], [1]])
    across, down = costs[rows, y, (x + around).clamp(0, width - 1)], costs[rows, (y + around).clamp(0, height - 1), x]
    before, at, after = torch.stack([across, down], -1)
    return torch.stack([x, y], 1) + ((before - after) / (2 * (before + after - 2 * at)).clamp_min(1e-9)).clamp(-1, 1)


def _seeds(pictures: Tensor, background: Background) -> Things:
    """Around what stands out most. Whatever stands alone goes first, or large things would take them all."""
    marks = background.marks(pictures)
    crowd = functional.avg_pool2d(marks, TRACKER.crowd, 1, TRACKER.crowd // 2)
    heights = functional.avg_pool2d(marks, 3, 1, 1)
    is_peak = (heights == functional.max_pool2d(heights, 5, 1, 2)) & (marks > 1)
    merits, cells = (is_peak * heights / (crowd + 0.1)).flatten(1).topk(min(TRACKER.seeds, marks[0].numel()))
    places = torch.stack([cells % marks.shape[-1], cells // marks.shape[-1]], -1).float()
    masks = patches_at(marks, places)[merits > 0]
    masks = (masks / masks.amax((1, 2, 3), keepdim=True)).square()
    return Things(patches_at(pictures, places)[merits > 0], masks / TRACKER.alike**2)


def _offsets() -> Tensor:
    """[side * side, 2]: of a patch's pixels from its centre."""
    steps = torch.arange(-TRACKER.reach, TRACKER.reach + 1.0)
    return torch.cartesian_prod(steps, steps).flip(1)


def patches_at(pictures: Tensor, places: Tensor) -> Tensor:
    """At `places` [pictures, n, 2] -> [pictures, n, channels, side, side]"""
    grid = (2 * (places[:, :, None] + _offsets()) + 1) / torch.tensor(pictures.shape[:1:-1]) - 1
    found = functional.grid_sample(pictures, grid, padding_mode="border", align_corners=False)
    return found.transpose(1, 2).unflatten(-1, (SIDE, SIDE))


def _stand_alone(things: Things) -> Tensor:
    """[things], bool: those that end within their patch."""
    whole, inner = (things.weights[..., part, part].sum((1, 2, 3)) for part in (slice(None), slice(1, -1)))
    return inner > TRACKER.inside * whole


def _distinct(found: Matches, are_real: Tensor, most: int) -> list[int]:
    """The clearest patches that move between episodes: first one for each way of moving, and then further ones."""
    places = found.places.masked_fill(~found.are_sure[..., None], torch.nan)
    offsets = places - places.nanmedian(0).values
    spreads = offsets.norm(dim=-1).nanmedian(0).values
    is_usable = are_real & (spreads > TRACKER.least_spread)
    ranked = [number for number in found.clarity.argsort(descending=True, stable=True).tolist() if is_usable[number]]
    chosen: list[int] = []
    for tracks, least in ((offsets, TRACKER.own_way * spreads), (places, torch.full_like(spreads, TRACKER.apart))):
        for number in ranked:
            if all((tracks[:, one] - tracks[:, number]).norm(dim=-1).nanmedian() > least[number] for one in chosen):
                chosen.append(number)
    return chosen[:most]
