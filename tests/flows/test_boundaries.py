import pytest
import torch

from reform_pl.flows.boundaries import Reflect
from reform_pl.flows.euler import integrate
from reform_pl.flows.sources import Ball

IN_BALL = [Reflect]


def wild_field(speed, rng):
    return lambda point, time: speed * torch.randn(point.shape, generator=rng)


@pytest.mark.parametrize("rule", IN_BALL)
@pytest.mark.parametrize("dim", [1, 2, 5, 28, 200])
@pytest.mark.parametrize("speed", [0, 1e-30, 1e-3, 1, 30, 1e6, 1e18, 1e36])
def test_noise_stays_in_the_ball_for_any_velocity(rule, dim, speed):
    rng, radius = torch.Generator().manual_seed(dim), dim**0.5
    start = Ball(radius).sample((512, dim), rng)
    start[:64] *= radius / start[:64].norm(dim=-1, keepdim=True)
    start[64] = 0
    end, _ = integrate(wild_field(speed, rng), start, 10, rule(radius))
    assert end.norm(dim=-1).max() <= radius * (1 + 1e-5)


@pytest.mark.parametrize("rule", IN_BALL)
@pytest.mark.parametrize("velocity", [0.0, 1e-20, 1.0, 1e3])
def test_gradients_are_finite_at_the_origin(rule, velocity):
    start = torch.zeros(1, 3, requires_grad=True)
    field = torch.full((1, 3), velocity, requires_grad=True)
    end, _ = integrate(lambda point, time: field, start, 4, rule(1.0))
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(end.sum(), (start, field)))


def test_reflection_is_the_papers_formula():
    rng = torch.Generator().manual_seed(0)
    point, displacement = Ball(2.0).sample((256, 4), rng), torch.randn(256, 4, generator=rng)
    proposed = point + displacement
    normal = proposed / proposed.norm(dim=-1, keepdim=True)
    outside = proposed.norm(dim=-1, keepdim=True) > 2
    expected = torch.where(outside, proposed - (displacement * normal).sum(-1, keepdim=True) * normal, proposed)

    moved, hit = Reflect(2.0).step(point, displacement)

    assert 0.2 < outside.float().mean() < 0.8
    assert torch.equal(hit, outside)
    torch.testing.assert_close(moved, expected)


def test_reflection_is_not_a_projection_to_the_surface():
    moved, _ = Reflect(1.0).step(torch.tensor([[0.5, 0.0]]), torch.tensor([[2.5, 4.0]]))
    torch.testing.assert_close(moved, torch.tensor([[0.18, 0.24]]))
