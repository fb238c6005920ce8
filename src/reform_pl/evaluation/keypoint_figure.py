"""What a policy looks at: its keypoints, over the frames as it sees them."""

import io

import numpy as np
import torch
from matplotlib import colormaps
from PIL import Image, ImageDraw

from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.encoder import Encoder

_HEIGHT, _MOMENTS = 192, 6


@torch.no_grad()
def marked(encoder: Encoder, observation: np.ndarray, height: int) -> list[np.ndarray]:
    """One observation -> each camera's picture [height, width, 3], uint8. A keypoint keeps its colour."""
    images = encoder.split(torch.as_tensor(observation[None]).to(encoder.mean))[1]
    pictures = []
    for frames, points in zip(encoder.views(images), encoder.keypoints(images)[0].numpy(force=True), strict=True):
        frame = frames[0, ..., np.arange(3) % frames.shape[-1]].numpy(force=True).astype(np.uint8)
        size = np.array([2 * round(height * frame.shape[1] / frame.shape[0] / 2), height])  # Even, for codecs.
        pen = ImageDraw.Draw(picture := Image.fromarray(frame).resize(size.tolist()))
        for number, centre in enumerate(size * (points + 1) / 2):
            colour = tuple(map(int, colormaps["tab20"](number, bytes=True)))
            pen.ellipse([*(centre - height / 60), *(centre + height / 60)], colour, "white")
        pictures.append(np.asarray(picture))
    return pictures


def keypoint_picture(encoder: Encoder, data: Transitions) -> bytes:
    """A PNG with a row for each camera, through the first episode."""
    moments = data.select(np.linspace(0, data.steps_left()[0] - 1, _MOMENTS).astype(int)).observations
    content = io.BytesIO()
    Image.fromarray(np.hstack([np.vstack(marked(encoder, one, _HEIGHT)) for one in moments])).save(content, "PNG")
    return content.getvalue()
