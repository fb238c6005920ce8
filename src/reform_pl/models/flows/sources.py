"""The distributions that flows start from. Each has a `recipe`, for those who run an exported policy."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Generator, Tensor

from reform_pl.utils.options import SourceName
from reform_pl.utils.plugins import imported_class


class Source(Protocol):
    def sample(self, shape: tuple[int, ...], rng: Generator) -> Tensor:
        """Points of the given shape on the generator's device; the last axis is the space."""


@dataclass(frozen=True)
class Ball:
    """Uniform in the ball around the origin."""

    radius: float
    recipe: ClassVar[str] = (
        "radius * u ** (1 / n) * g / |g|, for g standard normal in n dimensions and u uniform in [0, 1]"
    )

    def sample(self, shape: tuple[int, ...], rng: Generator) -> Tensor:
        direction = torch.randn(shape, generator=rng, device=rng.device)
        volume = torch.rand((*shape[:-1], 1), generator=rng, device=rng.device)
        length = volume.pow_(1 / shape[-1]).mul_(self.radius)
        return direction.mul_(length.div_(torch.linalg.vector_norm(direction, dim=-1, keepdim=True).clamp_min_(1e-12)))


@dataclass(frozen=True)
class Gaussian:
    """Standard normal."""

    recipe: ClassVar[str] = "each entry standard normal"

    def sample(self, shape: tuple[int, ...], rng: Generator) -> Tensor:
        return torch.randn(shape, generator=rng, device=rng.device)


@dataclass(frozen=True)
class Cube:
    """Uniform in the cube around the origin."""

    half_width: float
    recipe: ClassVar[str] = "each entry uniform in [-half_width, half_width]"

    def sample(self, shape: tuple[int, ...], rng: Generator) -> Tensor:
        return self.half_width * (2 * torch.rand(shape, generator=rng, device=rng.device) - 1)


def make_source(name: SourceName, radius: float, dim: int) -> Source:
    """The cube is the largest that fits in the ball of `radius`: [-1, 1]^dim at the paper's radius."""
    sources: dict[str, Source] = {"ball": Ball(radius), "cube": Cube(radius / dim**0.5), "gaussian": Gaussian()}
    return sources[name] if name in sources else imported_class(name)(radius, dim)
