"""Does anything differ between episodes that no keypoint lies near? A policy cannot tell such episodes apart."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial.distance import cdist

from reform_pl.data.transitions import Transitions
from reform_pl.evaluation.figures import marked
from reform_pl.models.vision.encoder import Encoder
from reform_pl.models.vision.things import smoothed
from reform_pl.models.vision.tracking import Starts

_CLEAR, _NEAR = 2, 0.05  # In levels of the camera's noise, and in sides of the picture.
_OFTEN, _FEWEST_EPISODES = 0.25, 4
_LATER = (0.1, 0.15, 0.2)  # Shares of an episode. At any one, a speck of the arm may be back by chance.
_SHOWN, _HEIGHT, _MARGIN = 4, 384, 6
Box = tuple[slice, slice]


class Unseen(NamedTuple):
    episodes: dict[str, int]  # By camera: how many begin with such a thing.
    searched: int
    picture: bytes  # A PNG, with a row for each of those cameras.

    def describe(self) -> str:
        where = " and ".join(f"{name} ({count} of {self.searched} episodes)" for name, count in self.episodes.items())
        return (
            f"Something that differs between episodes has no keypoint near it, in {where}. If it matters to the task, "
            "raise data.image_size, log more episodes, or place the camera so that it is never hidden at the start."
        )


@torch.no_grad()
def find_unseen(encoder: Encoder, data: Transitions) -> Unseen | None:
    if data.episodes < _FEWEST_EPISODES:
        return None
    names = list(data.cameras.parts.cameras) if data.cameras else ["the image"]
    by_camera = [Starts(data, encoder.view_of(data, camera)) for camera in range(len(names))]
    firsts = by_camera[0].sampled
    observations = data.select(firsts.numpy()).observations
    images = encoder.split(torch.as_tensor(observations).to(encoder.mean))[1]
    points = encoder.keypoints(images).numpy(force=True)
    later_steps = firsts + torch.tensor(_LATER).outer(torch.as_tensor(by_camera[0].left)[firsts]).long()
    counts, rows = {}, []
    for camera, (name, starts) in enumerate(zip(names, by_camera, strict=True)):
        later = torch.stack([smoothed(frames, starts.gains(frames)) for frames in map(starts.view, later_steps)])
        boxes = _missed(starts, later, points[:, camera])
        if len(missing := [number for number, own in enumerate(boxes) if own]) >= _OFTEN * len(boxes):
            counts[name], scale = len(missing), _HEIGHT / images.shape[1]
            shown = np.resize(missing, _SHOWN)
            rows.append([_boxed(marked(encoder, observations[n], _HEIGHT)[camera], boxes[n], scale) for n in shown])
    if not counts:
        return None
    Image.fromarray(np.vstack(list(map(np.hstack, rows)))).save(content := io.BytesIO(), "PNG")
    return Unseen(counts, len(firsts), content.getvalue())


def _missed(starts: Starts, later: torch.Tensor, points: np.ndarray) -> list[list[Box]]:
    """For each of the `starts`, what stands out in it and is far from its `points` [episodes, count, 2].

    It must still be there in the `later` pictures [times, episodes, ...]. An arm varies too, but it moves on.
    """
    background, size = starts.background, np.array(starts.pictures.shape[2:])
    points = (points[..., ::-1] + 1) * size / 2
    usual = np.median(points, 0)  # Where a thing usually lies, its absence stands out too.
    found, all_marks = [], background.marks(starts.pictures)[:, 0]
    stays = (later - starts.pictures).norm(dim=2).amax(0) / background.noise < all_marks / 2
    for marks, is_staying, own in zip(all_marks.numpy(), stays.numpy(), points, strict=True):
        blobs = ndimage.label(ndimage.binary_dilation((marks > 1) | background.is_busy.numpy(), iterations=2))[0]
        pixels = np.argwhere(blobs)
        is_near = cdist(pixels, np.vstack([own, usual])).min(1) < _NEAR * size.min()
        clear, staying = (
            np.bincount(blobs[some], minlength=blobs.max() + 1)
            for some in (marks > _CLEAR, (marks > _CLEAR) & is_staying)
        )
        numbers = np.setdiff1d(np.flatnonzero(2 * staying > clear), blobs[*pixels[is_near].T])
        boxes = ndimage.find_objects(blobs)
        found.append([boxes[number - 1] for number in numbers])
    return found


def _boxed(picture: np.ndarray, boxes: list[Box], scale: float) -> np.ndarray:
    pen = ImageDraw.Draw(image := Image.fromarray(picture))
    for down, across in boxes:
        corners = scale * np.array([across.start, down.start, across.stop, down.stop])
        pen.rectangle((corners + _MARGIN * np.array([-1, -1, 1, 1])).tolist(), outline="magenta", width=3)
    return np.asarray(image)
