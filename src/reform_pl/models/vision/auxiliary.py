"""The auxiliary losses that keypoints are trained with. They know of no object, and are not kept."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.keypoints import moments, pixel_centres
from reform_pl.models.vision.settings import VISION
from reform_pl.models.vision.tracking import View, tracks


class PredictionLoss(nn.Module):
    def __init__(self, data: Transitions, inputs: int, rng: Generator) -> None:
        super().__init__()
        sample = Futures(data)(torch.randint(len(data), (VISION.measured,), generator=rng))
        self._moments = [(values.mean(0), deviation_of(values)) for values in sample]
        inputs, outputs = inputs + len(self._moments[0][0]), len(self._moments[1][0])
        width = VISION.prediction_width
        hidden = (nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.network = nn.Sequential(*hidden, nn.Linear(width, outputs))

    def forward(self, points: Tensor, states: Tensor, futures: Tensor) -> Tensor:
        """`points` [batch, ...], and what `Futures` gives for the same steps -> the loss"""
        states, futures = (
            ((values - mean) / deviation).to(points)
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
        actions = self._actions[steps[:, None] + torch.tensor(VISION.actions_ahead).minimum(left - 1)]
        changes = self._states[rows + torch.tensor(VISION.states_ahead).minimum(left)] - self._states[rows]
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
        colours, weights = colours.flatten(0, 1), weights.repeat_interleave(VISION.pixels)
        chosen, distances = colours[:0], torch.ones_like(weights)
        while len(chosen) < count:  # As k-means++ begins.
            chosen = torch.cat([chosen, colours[torch.multinomial(weights * distances + 1e-12, 1, generator=rng)]])
            distances = torch.cdist(colours, chosen).amin(1).square()
        self.colours, self.radii = nn.Parameter(chosen), nn.Parameter(torch.zeros(count))

    def forward(self, points: Tensor, frames: Tensor, marks: Tensor, rng: Generator) -> Tensor:
        """points [batch, count, 2], frames [batch, height, width, channels], marks [batch, height, width] -> a loss"""
        places, colours, weights = _drawn_pixels(frames, marks, rng)
        radii = VISION.radii[0] + VISION.radii[1] * (VISION.pace * self.radii).exp()
        away = (places[:, :, None] - points[:, None]).square().sum(-1) / radii**2
        unlike = (colours[:, :, None] - self.colours).square().sum(-1) / VISION.colour_radius**2
        # A heavy tail, so that a point is not dragged off its thing by a stray pixel far away.
        likelihood = (-4 * (away / 6).log1p() - unlike / 2 - 2 * radii.log()).logsumexp(-1).mean(1)
        return -(weights * likelihood).mean()


def unlike(frames: Tensor, usual: Tensor) -> Tensor:
    """[batch, height, width], from 0 to 1: where `frames` differ from the `usual` one. Thin edges do not count."""
    faint, clear = VISION.stands_out
    differences = (frames - usual.to(frames)).abs() @ frames.new_ones(frames.shape[-1]) / frames.shape[-1]
    differences = differences.minimum(differences.roll(1, 1))
    return ((differences.minimum(differences.roll(1, 2)) - faint) / (clear - faint)).clamp(0, 1)


def tracking_loss(heatmaps: Tensor, places: Tensor) -> Tensor:
    """The cross-entropy of logits [batch, things, height, width] at `places` [batch, things, 2], which may be NaN.

    It is read between cells, so that it is least when a heatmap's mean is the place itself.
    """
    grid = places.nan_to_num().flatten(0, 1)[:, None, None]
    there = functional.grid_sample(heatmaps.flatten(0, 1)[:, None], grid, padding_mode="border", align_corners=False)
    errors = heatmaps.flatten(2).logsumexp(-1) - there.view(places.shape[:2])
    errors = errors + VISION.off_place * (moments(heatmaps)[0] - places.nan_to_num()).abs().sum(-1)
    return (errors * places[..., 0].isfinite()).sum(1).mean()


def _drawn_pixels(frames: Tensor, marks: Tensor, rng: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Places [batch, pixels, 2], colours [batch, pixels, channels] from 0 to 1, and each frame's weight [batch]."""
    totals = marks.flatten(1).cumsum(1)
    evenly = (torch.arange(VISION.pixels) + torch.rand(len(frames), 1, generator=rng)) / VISION.pixels
    pixels = torch.searchsorted(totals, evenly.to(totals) * totals[:, -1:]).clamp_max(totals.shape[1] - 1)
    colours = frames.flatten(1, 2).take_along_dim(pixels[..., None], 1)
    return (
        pixel_centres(*frames.shape[1:3]).to(totals)[pixels],
        colours / 255,
        (totals[:, -1] / VISION.fewest_marks).clamp_max(1),
    )


class AuxiliaryLosses(nn.Module):
    """A camera's last points each track one of its things, and the others cover whatever moves."""

    def __init__(self, data: Transitions, views: Sequence[View], sampled: Tensor, rng: Generator) -> None:
        """The `sampled` steps stand for the whole log."""
        super().__init__()
        self._futures, sample = Futures(data), [_coarse(view(sampled)) for view in views]
        self._usual = [frames.median(0).values for frames in sample]
        self.tracks = [tracks(data, view, VISION.points // 2) for view in views]
        self.prediction = PredictionLoss(data, len(sample) * VISION.points * 2, rng)
        self.coverage = nn.ModuleList(
            Coverage(VISION.points, frames, unlike(frames, usual), rng)
            for frames, usual in zip(sample, self._usual, strict=True)
        )

    def forward(
        self,
        steps: Tensor,
        views: Sequence[Tensor],
        heatmaps: Sequence[Tensor],
        shift: Tensor,
        nudge: Tensor,
        rng: Generator,
    ) -> Tensor:
        """Of each camera's `heatmaps`, which are of its `views` after a `shift` [2]. Prediction adds the `nudge`."""
        every_point, losses = [], []
        cameras = zip(map(_coarse, views), heatmaps, self._usual, self.tracks, self.coverage, strict=True)
        for frames, logits, usual, places, coverage in cameras:
            (points, spread), free = moments(logits), VISION.points - places.shape[1]
            every_point.append(points := torch.cat([points[:, :free], points[:, free:].detach()], 1) - shift)
            loss = VISION.coverage * coverage(points, frames, unlike(frames, usual), rng)
            loss = loss + VISION.spread * (spread[:, :free] / VISION.usual_spread + 0.05).log().square().mean()
            if free < VISION.points:
                loss = loss + VISION.tracking * tracking_loss(logits[:, free:], places[steps].to(shift) + shift)
            losses.append(loss)
        return self.prediction(torch.stack(every_point, 1) + nudge, *self._futures(steps)) + torch.stack(losses).mean()


def _coarse(frames: Tensor) -> Tensor:
    """Coverage is of large things, and its cost need not grow with the frames."""
    every = max(1, min(frames.shape[1:3]) // VISION.coarse_side)
    return frames[:, every // 2 :: every, every // 2 :: every]
