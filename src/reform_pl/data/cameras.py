"""Camera frames, sized in the same way for training and for acting."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from reform_pl.networks.parts import Parts


@dataclass(frozen=True, eq=False)
class Cameras:
    parts: Parts
    frames: np.ndarray  # [F, height, width, channels of all cameras], uint8
    index: np.ndarray  # [M]: the frame that goes with each row of `Transitions.states`


def channels_last(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The height, width and channels of one image, which may be grey or have its channels first."""
    if len(shape) == 2:
        return (*shape, 1)
    first, second, third = shape
    return (second, third, first) if first < 8 <= third else (first, second, third)


def resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """One uint8 image in any of those layouts -> [*size, channels]"""
    if image.shape != channels_last(image.shape):
        image = image[..., None] if image.ndim == 2 else np.moveaxis(image, 0, -1)
    if image.shape[:2] == size:
        return image
    planes = [image] if image.shape[2] == 3 else np.moveaxis(image, -1, 0)
    return np.dstack([np.asarray(Image.fromarray(p).resize(size[::-1], Image.Resampling.BILINEAR)) for p in planes])
