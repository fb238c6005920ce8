import pytest
import torch
from scipy import stats

from reform_pl.models import Ball


@pytest.mark.parametrize("dim", [1, 2, 5, 28])
def test_the_ball_is_filled_uniformly(dim):
    radius = 1.7
    points = Ball(radius).sample((20_000, dim), torch.Generator().manual_seed(dim)).double()
    lengths = points.norm(dim=-1)
    assert lengths.max() <= radius * (1 + 1e-6)
    # The share of the volume within a point's radius is uniform.
    assert stats.kstest((lengths / radius) ** dim, "uniform").pvalue > 1e-3
    # Along any direction, a uniform ball projects to a symmetric beta distribution.
    marginal = stats.beta((dim + 1) / 2, (dim + 1) / 2, loc=-radius, scale=2 * radius)
    for direction in (torch.eye(dim)[0], torch.ones(dim) / dim**0.5):
        assert stats.kstest(points @ direction.double(), marginal.cdf).pvalue > 1e-3
