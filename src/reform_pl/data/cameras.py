"""Camera frames, sized in the same way for training and for acting.

With a state vector they travel as one tensor [batch, height, width, channels + 1]: the cameras side by side on the
channel axis, then a plane that starts with the vector. So batches, losses and compiled graphs know nothing of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from PIL import Image

if TYPE_CHECKING:
    from torch import Tensor

# Where a log has depth, all its frames are of this type. It holds a picture exactly, and a depth to 1 in 2,000.
DEPTH_TYPE = np.float16
FrameSize = tuple[int, int] | Literal["own"]  # Height and width, or as near to the log's own as is affordable.
_NOISE = 25  # Of 255.
_FRAMES_SAMPLED, _NEARLY_ALL = 200, 0.99


@dataclass(frozen=True)
class Parts:
    vectors: dict[str, int]  # The size of each part of the state, by its name in the log.
    cameras: dict[str, int]  # The channels of each camera.
    size: tuple[int, int]  # Height and width.
    depths: dict[str, str] = field(default_factory=dict)  # The cameras that give depth, and its type in the log.

    @property
    def vector_dim(self) -> int:
        return sum(self.vectors.values())

    @property
    def packed_shape(self) -> tuple[int, ...]:
        return (*self.size, sum(self.cameras.values()) + 1)


def pack(vectors: Any, images: Any) -> Tensor:
    """Arrays or tensors [batch, n] and [batch, height, width, channels] -> [batch, height, width, channels + 1]"""
    import torch  # Here, so that a dry run and the workers of simulators without cameras start without it.

    (height, width), vectors = images.shape[1:3], torch.as_tensor(vectors)
    plane = torch.nn.functional.pad(vectors, (0, height * width - vectors.shape[1])).view(-1, height, width, 1)
    return torch.cat([torch.as_tensor(images).float(), plane], dim=-1)


def unpack(packed: Tensor, vector_dim: int) -> tuple[Tensor, Tensor]:
    return packed[..., -1].flatten(1)[:, :vector_dim], packed[..., :-1]


def named_parts(packed: Tensor, parts: Parts) -> dict[str, np.ndarray]:
    """A batch under the log's own names, with images of its own types."""
    vectors, images = unpack(packed, parts.vector_dim)
    pieces = vectors.split(list(parts.vectors.values()), -1) if parts.vectors else ()
    pieces += images.split(list(parts.cameras.values()), -1)
    types = dict.fromkeys(parts.vectors, "float32") | dict.fromkeys(parts.cameras, "uint8") | parts.depths
    return {name: piece.numpy().astype(kind) for (name, kind), piece in zip(types.items(), pieces, strict=True)}


@dataclass(frozen=True, eq=False)
class Cameras:
    parts: Parts
    frames: np.ndarray  # [F, height, width, channels of all cameras], uint8 or `DEPTH_TYPE`
    index: np.ndarray  # [M]: the frame that goes with each row of `Transitions.states`

    def by_name(self) -> dict[str, np.ndarray]:
        """Each camera's own channels of `frames`, as views."""
        bounds = np.cumsum(list(self.parts.cameras.values()))[:-1]
        return dict(zip(self.parts.cameras, np.split(self.frames, bounds, axis=-1), strict=True))


def cameras_from(named: dict[str, np.ndarray], like: Cameras) -> tuple[np.ndarray, Cameras]:
    """Observations under a log's names, at its size -> their states [count, n] and their cameras."""
    frames = np.concatenate([named[name] for name in like.parts.cameras], -1).astype(like.frames.dtype)
    states = np.hstack([np.zeros((len(frames), 0), np.float32), *(named[name] for name in like.parts.vectors)])
    return states, Cameras(like.parts, frames, np.arange(len(frames)))


def channels_last(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """The height, width and channels of one image, which may be grey or have its channels first."""
    if len(shape) == 2:
        return (*shape, 1)
    first, second, third = shape
    return (second, third, first) if first < 8 <= third else (first, second, third)


def resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """One image in any of those layouts -> [*size, channels]"""
    if image.shape != channels_last(image.shape):
        image = image[..., None] if image.ndim == 2 else np.moveaxis(image, 0, -1)
    if image.dtype != np.uint8:  # A mean of depths would put surfaces between near and far ones. 0 is no reading.
        ys, xs = (((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(image.shape, size, strict=False))
        depth = np.nan_to_num(image[ys[:, None], xs].astype(np.float32), posinf=0)
        return depth.clip(0, np.finfo(DEPTH_TYPE).max).astype(DEPTH_TYPE)
    if image.shape[:2] == size:
        return image
    planes = [image] if image.shape[2] == 3 else np.moveaxis(image, -1, 0)
    return np.dstack([np.asarray(Image.fromarray(p).resize(size[::-1], Image.Resampling.BILINEAR)) for p in planes])


def changed_fraction(before: np.ndarray, after: np.ndarray) -> float:
    """Of two frames' pixels, those that differ by more than a camera's noise."""
    return float((abs(after.astype(np.float32) - before) > _NOISE).any(-1).mean())


def without_bars(image: np.ndarray, logged_size: Sequence[int]) -> np.ndarray:
    """[height, width, channels], without the black bars that fit a picture of the log's shape into another."""
    sizes = np.array(image.shape[:2])
    inner = np.array(logged_size) * (sizes / logged_size).min()
    axis = int((sizes - inner).argmax())
    bar = int((sizes[axis] - int(inner[axis])) // 2)
    lines = np.moveaxis(image, axis, 0)
    if bar < 2 or lines[: bar - 1].any() or lines[1 - bar :].any():
        return image
    return np.moveaxis(lines[bar : bar + int(inner[axis])], 0, axis)


def image_scale(cameras: Cameras) -> np.ndarray:
    """Nearly all of a depth's readings come to lie within 255. A sensor gives a few that are far too large."""
    parts, sample = cameras.parts, cameras.frames[:: 1 + len(cameras.frames) // _FRAMES_SAMPLED]
    is_depth = np.repeat([name in parts.depths for name in parts.cameras], list(parts.cameras.values()))
    far = np.quantile(sample.reshape(-1, len(is_depth)).astype(np.float32), _NEARLY_ALL, axis=0)
    return 255 / np.where(is_depth & (far > 0), far, 255)
