"""The auxiliary losses that keypoints are trained with. They know of no object, and are not kept."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.keypoints import POINTS, pixel_centres

_ACTIONS_AHEAD, _STATES_AHEAD = (0, 2, 4, 8), (4, 8, 16, 32, 64)
_WIDTH, _MEASURED = 128, 4096
_PIXELS, _FEWEST_MARKS, _PEERS, _COMPARED = 96, 16, 3, 4096
_FAINT, _CLEAR = 10, 25  # Differences between pictures, in levels of 255.
_COLOUR_RADIUS, _LEAST_RADIUS, _FIRST_RADIUS, _PACE = 0.12, 0.02, 0.3, 5
_COVERAGE, _SPREAD = 0.2, 0.03  # Their weights, beside the prediction loss's.
# A response that is any sharper snaps to the cells of its map, and a wider one is of several things.
_USUAL_SPREAD = 0.01
# For some steps of a log [...], each camera's frames [..., height, width, channels].
Views = Callable[[Tensor], Sequence[Tensor]]


class PredictionLoss(nn.Module):
    def __init__(self, data: Transitions, inputs: int, rng: Generator) -> None:
        super().__init__()
        sample = Futures(data)(torch.randint(len(data), (_MEASURED,), generator=rng))
        self._moments = [(values.mean(0), deviation_of(values)) for values in sample]
        inputs, outputs = inputs + len(self._moments[0][0]), len(self._moments[1][0])
        hidden = (nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU())
        self.network = nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))

    def forward(self, points: Tensor, states: Tensor, futures: Tensor) -> Tensor:
        """`points` [batch, ...], and what `Futures` gives for the same steps -> the loss"""
        states, futures = (
            (values - mean) / deviation
            for values, (mean, deviation) in zip((states, futures), self._moments, strict=True)
        )
        guess = self.network(torch.cat([4 * points.flatten(1), states], -1))
        return functional.smooth_l1_loss(guess, futures, beta=0.1)


class Futures:
    def __init__(self, data: Transitions) -> None:
        states = data.states if data.states.ndim == 2 else data.actions[:1, :0].repeat(len(data.states), 0)
        columns = (states, data.state_index, data.actions, data.steps_left())
        self._states, self._state_index, self._actions, self._left = map(torch.as_tensor, columns)

    def __call__(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """[batch] -> the robot's state [batch, n], and its next actions and changes of state [batch, ...]."""
        rows, left = self._state_index[steps, None], self._left[steps, None]
        actions = self._actions[steps[:, None] + torch.tensor(_ACTIONS_AHEAD).minimum(left - 1)]
        changes = self._states[rows + torch.tensor(_STATES_AHEAD).minimum(left)] - self._states[rows]
        return self._states[rows[:, 0]], torch.cat([actions.flatten(1), changes.flatten(1)], -1)


def deviation_of(values: Tensor) -> Tensor:
    """[rows, n] -> [n], and 1 for a constant"""
    deviation = (values - values.mean(0)).square().mean(0).sqrt()
    return torch.where(deviation > 1e-6 * (1 + values.abs().mean(0)), deviation, 1.0)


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


class AuxiliaryLosses(nn.Module):
    def __init__(self, data: Transitions, views: Views, sampled: Tensor, rng: Generator) -> None:
        """The `sampled` steps stand for the whole log."""
        super().__init__()
        self._views, self._futures, self._peers = views, Futures(data), peers(data, rng)
        self._usual = [frames.median(0).values for frames in views(sampled)]
        self.prediction = PredictionLoss(data, len(self._usual) * POINTS * 2, rng)
        self.coverage = nn.ModuleList(Coverage(POINTS // 2, *marked, rng) for marked in self._marked(sampled))

    def forward(self, steps: Tensor, points: Tensor, spread: Tensor, nudge: Tensor, rng: Generator) -> Tensor:
        """The loss of `points` [batch, cameras, POINTS, 2] with their `spread`. Prediction adds the `nudge`."""
        halves = zip(self.coverage, points.flatten(1, 2).split(POINTS // 2, 1), self._marked(steps), strict=True)
        coverage = torch.stack([loss(own, *marked, rng) for loss, own, marked in halves]).mean()
        sharpness = (spread / _USUAL_SPREAD + 0.05).log().square().mean()
        return self.prediction(points + nudge, *self._futures(steps)) + _COVERAGE * coverage + _SPREAD * sharpness

    def _marked(self, steps: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each camera's frames, twice: with all that moves marked, and with what the robot's pose does not explain.

        Without the second, the arm would take every point.
        """
        cameras = zip(self._views(steps), self._usual, self._views(self._peers[steps].T), strict=True)
        return [
            (frames, unlike(frames, against))
            for frames, usual, others in cameras
            for against in (usual[None, None], others)
        ]
