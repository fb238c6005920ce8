"""From pixels to features."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from reform_pl.data.cameras import unpack
from reform_pl.models.layers import Dense, gelu

_CHANNELS = (16, 32, 32)
FEATURES = 512


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, kernel_size=3, padding=1)
    nn.init.xavier_uniform_(layer.weight)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
    return layer


class _Stage(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.entry = _convolution(inputs, outputs)
        self.first = _convolution(outputs, outputs)
        self.second = _convolution(outputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.max_pool2d(self.entry(x), kernel_size=3, stride=2, ceil_mode=True)
        return x + self.second(self.first(x.relu()).relu())


class ImpalaEncoder(nn.Module):
    """A small IMPALA network (Espeholt et al., 2018)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """`shape` is [height, width, channels], and then the size of a state vector if one is packed with them."""
        super().__init__()
        *sides, channels = shape[:3]
        self.vector_dim = shape[3] if len(shape) == 4 else None
        self.width = FEATURES + (self.vector_dim or 0)
        self.stages = nn.Sequential(*(_Stage(*pair) for pair in pairwise((channels, *_CHANNELS))))
        self.projection = Dense(_CHANNELS[-1] * math.prod(side >> len(_CHANNELS) for side in sides), FEATURES)

    def forward(self, images: Tensor) -> Tensor:
        """[batch, height, width, channels] with values from 0 to 255 -> [batch, self.width]"""
        if self.vector_dim is None:
            return self._encode(images)
        vectors, images = unpack(images, self.vector_dim)
        return torch.cat([self._encode(images), vectors], dim=-1)

    def _encode(self, images: Tensor) -> Tensor:
        x = self.stages(images.permute(0, 3, 1, 2) / 255).permute(0, 2, 3, 1)
        return gelu(self.projection(x.relu().flatten(1)))
