"""What keypoints are trained for. Nothing here knows of any object, and none of it is kept."""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor, nn

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.coverage import Coverage, peers, unlike
from reform_pl.models.vision.keypoints import POINTS
from reform_pl.models.vision.prediction import Futures, PredictionLoss

_COVERAGE, _SPREAD = 0.2, 0.03  # Their weights, beside foresight's.
# A response that is any sharper snaps to the cells of its map, and a wider one is of several things.
_USUAL_SPREAD = 0.01
# For some steps of a log [...], each camera's frames [..., height, width, channels].
Views = Callable[[Tensor], Sequence[Tensor]]


class AuxiliaryLosses(nn.Module):
    def __init__(self, data: Transitions, views: Views, sampled: Tensor, rng: Generator) -> None:
        """The `sampled` steps stand for the whole log."""
        super().__init__()
        self._views, self._futures, self._peers = views, Futures(data), peers(data, rng)
        self._usual = [frames.median(0).values for frames in views(sampled)]
        self.prediction = PredictionLoss(data, len(self._usual) * POINTS * 2, rng)
        self.coverage = nn.ModuleList(Coverage(POINTS // 2, *marked, rng) for marked in self._marked(sampled))

    def forward(self, steps: Tensor, points: Tensor, spread: Tensor, nudge: Tensor, rng: Generator) -> Tensor:
        """The loss of `points` [batch, cameras, POINTS, 2] with their `spread`. Foresight has them with the `nudge`."""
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
