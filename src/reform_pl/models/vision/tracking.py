"""Where each of a camera's things is at each step of a log."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.settings import TRACKER
from reform_pl.models.vision.things import (
    SIDE,
    Background,
    Things,
    find_things,
    match,
    patches_at,
    refined,
    smoothed,
    steadied,
)
from reform_pl.utils.console import progress_bar

_MIDDLE = (2 * TRACKER.stride + 1) ** 2 // 2
# For some steps of a log, one camera's frames [steps, height, width, channels].
View = Callable[[Tensor], Tensor]


class Starts:
    """The first frames of a log's episodes, steadied, and as if all had been equally bright."""

    def __init__(self, data: Transitions, view: View) -> None:
        self.view, self.steps = view, torch.as_tensor(data.episode_starts)
        self.sampled = self.steps[:: 1 + (len(self.steps) - 1) // TRACKER.episodes[1]]
        self.left = data.steps_left()
        self._usual = view(self.sampled).median(0).values.mean(-1)
        self.by_step = {first: self.picture(first) for first in self.sampled.tolist()}
        self.pictures = torch.stack(list(self.by_step.values()))
        self.background = Background.of(self.pictures)

    def picture(self, first: int) -> Tensor:
        """[channels, height, width], of the episode that begins at that step"""
        frames = self.view(first + torch.arange(min(TRACKER.steadied, self.left[first])))
        return steadied(smoothed(frames, self.gains(frames[:1])))

    def gains(self, frames: Tensor) -> Tensor:
        """[batch, 1, 1, 1]"""
        return ((1 + self._usual) / (1 + frames.mean(-1))).flatten(1).median(1).values.view(-1, 1, 1, 1)


def tracks(data: Transitions, view: View, most: int) -> Tensor:
    """[steps, things, 2]: x and y from -1 to 1, and NaN where a thing is lost."""
    starts = Starts(data, view)
    things = find_things(starts.pictures, starts.background, most)
    places = torch.full((len(data), len(things.patches), 2), torch.nan)
    if places.numel():
        with progress_bar("Tracking", len(data), "frame", leave=False, delay=2) as bar:
            for first in starts.steps.tolist():
                steps = torch.arange(first, first + starts.left[first])
                places[steps] = _through_episode(things, starts, steps)
                bar.update(len(steps))
    return (2 * places + 1) / torch.tensor(starts.pictures.shape[:1:-1]) - 1


def _through_episode(things: Things, starts: Starts, steps: Tensor) -> Tensor:
    """[steps, things, 2], in pixels"""
    gain, first = starts.gains(starts.view(steps[:1])), int(steps[0])
    start = (starts.by_step[first] if first in starts.by_step else starts.picture(first))[None]
    found, count = match(things, start, starts.background), len(things.patches)
    own = things._replace(patches=patches_at(start, found.places.round())[0])
    # Each is followed twice, since only the episode's end tells which way was right.
    twice, guesses = torch.arange(count).repeat(2), torch.arange(2 * count) >= count
    frames = (starts.view(step)[0] for step in steps.split(1))
    places, seen = _followed(own.chosen(twice), found.places[0, twice], guesses, frames, gain, starts.background)
    # A thing that is seen again has waited behind something. One that is not has gone with whatever hid it.
    is_seen_again = seen[:, :count].flip(0).cumsum(0).flip(0) > 0
    places = places[:, :count].where(is_seen_again[..., None], places[:, count:])
    # A median over time, or the encoder would learn each frame's noise from the matches.
    nearby = (torch.arange(len(steps))[:, None] + torch.arange(-TRACKER.nearby, TRACKER.nearby + 1)).clamp(
        0, len(steps) - 1
    )
    return places[nearby].median(1).values.where(found.are_sure[..., None], torch.nan)


def _followed(
    things: Things, place: Tensor, guesses: Tensor, frames: Iterable[Tensor], gain: Tensor, background: Background
) -> tuple[Tensor, Tensor]:
    """From their first `place` [things, 2] -> their places [steps, things, 2], and whether each was recognised there.

    One that is not stays where it was. Or, if it `guesses` [things], whatever stands out there is followed instead.
    A place is NaN where it shows the background.
    """
    centres, every, followed = place.round().long(), torch.arange(len(place)), things
    bias, places, seen = place - centres, [], []
    for number, frame in enumerate(frames):
        patches = _around(smoothed(_windows(frame, centres), gain))
        errors = (patches - followed.patches[:, None, None]).square().sum(3) * followed.weights[:, None]
        costs = errors.log1p().sum((3, 4))
        cost, cells = costs.flatten(1).min(1)
        if number == 0:
            limit = cost.lerp(torch.cat([costs[:, [0, -1]], costs.mT[:, [0, -1]]], 1).amin((1, 2)), TRACKER.recognised)
        seen.append(cost <= limit)
        moves = seen[-1] | guesses
        place = (centres + bias + refined(costs, cells) - TRACKER.stride).where(moves[:, None], place)
        usual = _around(_windows(background.usual.movedim(0, -1), centres).movedim(-1, 1))
        there, behind = (some.flatten(1, 2)[every, cells.where(moves, _MIDDLE)] for some in (patches, usual))
        marks = (there - behind).norm(dim=1, keepdim=True) > background.noise
        is_new = (guesses & ~seen[-1]).view(-1, 1, 1, 1)
        anew = Things(there, marks * things.weights.mean((2, 3), keepdim=True))
        followed = Things(*(new.where(is_new, old) for new, old in zip(anew, followed, strict=True)))
        as_usual, as_own = (
            ((there - one).square() * things.weights).sum((1, 2, 3)) for one in (behind, things.patches)
        )
        is_there = followed.weights.flatten(1).any(1) & (as_usual >= TRACKER.gone * as_own)
        places.append(place.where(is_there[:, None], torch.nan))
        centres = (place - bias).round().long()
    return torch.stack(places), torch.stack(seen)


def _windows(frame: Tensor, centres: Tensor) -> Tensor:
    """[height, width, channels] -> [things, fewer, fewer, channels], with a pixel to spare for smoothing."""
    steps = torch.arange(-TRACKER.reach - TRACKER.stride - 1, TRACKER.reach + TRACKER.stride + 2)
    xs, ys = ((centres[:, [axis]] + steps).clamp(0, frame.shape[1 - axis] - 1) for axis in (0, 1))
    return frame[ys[:, :, None], xs[:, None]]


def _around(windows: Tensor) -> Tensor:
    """[things, channels, ...] -> each patch within a stride: [things, down, across, channels, side, side]"""
    return windows[..., 1:-1, 1:-1].unfold(2, SIDE, 1).unfold(3, SIDE, 1).movedim(1, 3)
