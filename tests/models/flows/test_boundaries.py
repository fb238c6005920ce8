import pytest
import torch

from reform_pl.models import Ball
from reform_pl.models.flows.boundaries import Bounce, Fold, Reflect, Squash
from reform_pl.models.flows.flow import integrate
from reform_pl.models.flows.generators import make_generator
from reform_pl.models.flows.sources import Cube

IN_BALL = [Reflect, Bounce, Squash]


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


@pytest.mark.parametrize("rule", [*IN_BALL, Fold])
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


@pytest.mark.parametrize("speed", [0, 1, 30, 1e6, 1e36])
def test_folded_noise_stays_in_the_cube(speed):
    rng = torch.Generator().manual_seed(0)
    end, _ = integrate(wild_field(speed, rng), Cube(0.7).sample((512, 5), rng), 10, Fold(0.7))
    assert end.abs().max() <= 0.7


def test_a_fold_is_a_mirror():
    moved, hit = Fold(1.0).step(torch.zeros(2, 3), torch.tensor([[1.25, -3.5, 0.5], [0.9, -0.9, 0.0]]))
    torch.testing.assert_close(moved, torch.tensor([[0.75, 0.5, 0.5], [0.9, -0.9, 0.0]]))
    assert hit.flatten().tolist() == [True, False]


def billiard(point, displacement, radius):
    """Wall by wall."""
    left, heading = displacement.norm(), displacement / displacement.norm()
    while True:
        along = point @ heading
        to_wall = (along**2 + radius**2 - point @ point).sqrt() - along
        if to_wall >= left:
            return point + left * heading
        point, left = point + to_wall * heading, left - to_wall
        heading = heading - 2 * (heading @ point) * point / radius**2


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_many_bounces_in_one_step(dim):
    rng = torch.Generator().manual_seed(0)
    points, displacements = Ball(1.5).sample((64, dim), rng).double(), 4 * torch.randn(64, dim, generator=rng).double()
    expected = torch.stack([billiard(*pair, 1.5) for pair in zip(points, displacements, strict=True)])
    torch.testing.assert_close(Bounce(1.5).step(points, displacements)[0], expected, atol=1e-5, rtol=0)


def test_squashing_keeps_the_direction():
    squashed = Squash(2.0).finish(torch.tensor([[0.3, 0.4]]))
    torch.testing.assert_close(squashed, 2 * torch.tensor(0.5).tanh() * torch.tensor([[0.6, 0.8]]))


@pytest.mark.parametrize(
    ("name", "rule"), [("flow", Reflect), ("flow", Bounce), ("flow", Squash), ("mlp", Squash), ("gaussian", Squash)]
)
@pytest.mark.parametrize("gain", [0, 1, 100])
def test_a_generator_stays_in_the_ball_whatever_its_weights(name, rule, gain):
    torch.manual_seed(0)
    generator = make_generator(name, (3,), 4, (16, 16), 5, rule(2.0))
    for weight in generator.parameters():
        weight.data *= gain
    noise, _ = generator(torch.randn(256, 3), Ball(2.0).sample((256, 4), torch.default_generator))
    assert noise.norm(dim=-1).max() <= 2 * (1 + 1e-5)
