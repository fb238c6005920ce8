"""Observations that are a state vector and cameras.

They travel as one tensor [batch, height, width, channels + 1]: the cameras side by side on the channel axis, then a
plane that starts with the vector. So batches, losses and compiled graphs need know nothing of them.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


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


def pack(vectors: Tensor, images: Tensor) -> Tensor:
    """[batch, n] and [batch, height, width, channels] -> [batch, height, width, channels + 1], float32"""
    height, width = images.shape[1:3]
    plane = functional.pad(vectors, (0, height * width - vectors.shape[1])).view(-1, height, width, 1)
    return torch.cat([images.float(), plane], dim=-1)


def unpack(packed: Tensor, vector_dim: int) -> tuple[Tensor, Tensor]:
    return packed[..., -1].flatten(1)[:, :vector_dim], packed[..., :-1]


def named_parts(packed: Tensor, parts: Parts) -> dict[str, np.ndarray]:
    """A batch under the log's own names, with images of its own types."""
    vectors, images = unpack(packed, parts.vector_dim)
    pieces = vectors.split(list(parts.vectors.values()), -1) if parts.vectors else ()
    pieces += images.split(list(parts.cameras.values()), -1)
    types = dict.fromkeys(parts.vectors, "float32") | dict.fromkeys(parts.cameras, "uint8") | parts.depths
    return {name: piece.numpy().astype(kind) for (name, kind), piece in zip(types.items(), pieces, strict=True)}
