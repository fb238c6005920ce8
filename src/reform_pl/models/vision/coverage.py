"""A lesson for keypoints: to lie on whatever stands out in a frame."""

import torch
from torch import Generator, Tensor, nn

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.keypoints import pixel_centres
from reform_pl.models.vision.prediction import deviation_of

_PIXELS, _FEWEST_MARKS, _PEERS, _COMPARED = 96, 16, 3, 4096
_FAINT, _CLEAR = 10, 25  # Differences between pictures, in levels of 255.
_COLOUR_RADIUS, _LEAST_RADIUS, _FIRST_RADIUS, _PACE = 0.12, 0.02, 0.3, 5


class Coverage(nn.Module):
    """What stands out in a frame must lie near a keypoint of its own colour.

    It is the likelihood of a mixture of Gaussians. A small thing of a rare colour costs so much that it gets a point.
    """

    def __init__(self, count: int, frames: Tensor, marks: Tensor, rng: Generator) -> None:
        """For `count` points. `frames` are a sample of the log's, with their `marks` as `forward` takes them."""
        super().__init__()
        _, colours, weights = _drawn_pixels(frames, marks, rng)
        colours, weights = colours.flatten(0, 1), weights.repeat_interleave(_PIXELS)
        chosen, distances = colours[:0], torch.ones_like(weights)
        while len(chosen) < count:  # As k-means++ begins.
            chosen = torch.cat([chosen, colours[torch.multinomial(weights * distances + 1e-12, 1, generator=rng)]])
            distances = torch.cdist(colours, chosen).amin(1).square()
        self.colours, self.radii = nn.Parameter(chosen), nn.Parameter(torch.zeros(count))

    def forward(self, points: Tensor, frames: Tensor, marks: Tensor, rng: Generator) -> Tensor:
        """points [batch, count, 2], frames [batch, height, width, channels], marks [batch, height, width] -> a loss"""
        places, colours, weights = _drawn_pixels(frames, marks, rng)
        radii = _LEAST_RADIUS + _FIRST_RADIUS * (_PACE * self.radii).exp()
        away = (places[:, :, None] - points[:, None]).square().sum(-1) / radii**2
        unlike = (colours[:, :, None] - self.colours).square().sum(-1) / _COLOUR_RADIUS**2
        # A heavy tail, so that a point is not dragged off its thing by a stray pixel far away.
        likelihood = (-4 * (away / 6).log1p() - unlike / 2 - 2 * radii.log()).logsumexp(-1).mean(1)
        return -(weights * likelihood).mean()


def unlike(frames: Tensor, others: Tensor) -> Tensor:
    """[batch, height, width], from 0 to 1: where `frames` differ from each of `others` [count, *frames.shape].

    Thin edges do not count, since an arm is never in quite the same place.
    """
    differences = ((frames - others).abs() @ torch.ones(frames.shape[-1])).amin(0) / frames.shape[-1]
    differences = differences.minimum(differences.roll(1, 1))
    return ((differences.minimum(differences.roll(1, 2)) - _FAINT) / (_CLEAR - _FAINT)).clamp(0, 1)


def peers(data: Transitions, rng: Generator) -> Tensor:
    """[steps, _PEERS]: steps of other episodes, in which the robot stood most nearly as it does in each step.

    With no state, its actions tell how it stands.
    """
    has_state = data.states.ndim == 2 and data.states.size
    poses = torch.as_tensor(data.states[data.state_index] if has_state else data.actions)
    poses, episodes = poses / deviation_of(poses), torch.as_tensor(data.episode_ends.cumsum() - 1 * data.episode_ends)
    found = []
    for fraction in range(_PEERS):  # From separate episodes, or all would show the same things.
        among = (episodes % _PEERS == fraction % data.episodes).nonzero()[:, 0]
        among = among[torch.randperm(len(among), generator=rng)[:_COMPARED]]
        nearest = [
            (torch.cdist(some, poses[among]) + 1e6 * (own[:, None] == episodes[among])).argmin(1)
            for some, own in zip(poses.split(_COMPARED), episodes.split(_COMPARED), strict=True)
        ]
        found.append(among[torch.cat(nearest)])
    steps = torch.stack(found, 1)
    for _ in range(_PEERS - 1):  # A short log has shares with no other episode.
        steps = torch.where(episodes[steps] == episodes[:, None], steps.roll(1, 1), steps)
    return steps


def _drawn_pixels(frames: Tensor, marks: Tensor, rng: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Places [batch, _PIXELS, 2], colours [batch, _PIXELS, channels] from 0 to 1, and each frame's weight [batch]."""
    totals = marks.flatten(1).cumsum(1)
    evenly = (torch.arange(_PIXELS) + torch.rand(len(frames), 1, generator=rng)) / _PIXELS
    pixels = torch.searchsorted(totals, evenly * totals[:, -1:]).clamp_max(totals.shape[1] - 1)
    colours = frames.flatten(1, 2)[torch.arange(len(frames))[:, None], pixels]
    return pixel_centres(*frames.shape[1:3])[pixels], colours / 255, (totals[:, -1] / _FEWEST_MARKS).clamp_max(1)
