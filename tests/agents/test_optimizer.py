import pytest
import torch
from torch import nn

from reform_pl.agents.optimizer import FlatAdam, Group

SHAPES, RATES = [(3, 7), (2000,), (), (2, 9)], [0.1, 0.1, 0.01, 0.1]
SIZES = [torch.nan, 1e-3, 10, torch.inf, 1e30, 1, 1e-2]  # Of each step's gradients.


def start(seed):
    rng = torch.Generator().manual_seed(seed)
    sizes = SIZES[seed:] + SIZES[:seed]
    steps = [[size * torch.randn(shape, generator=rng) for shape in SHAPES] for size in sizes]
    return [torch.randn(shape, generator=rng) for shape in SHAPES], steps


def by_torch(values, steps):
    weights = [nn.Parameter(value.clone()) for value in values]
    optimizer = torch.optim.Adam([{"params": [w], "lr": rate} for w, rate in zip(weights, RATES, strict=True)])
    for gradients in steps:
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient.clone()
        if all(nn.utils.clip_grad_norm_(some, 3).isfinite() for some in (weights[:3], weights[3:])):
            optimizer.step()
    return weights


def by_us(values, steps, **options):
    weights = [nn.Parameter(value.clone()) for value in values]
    groups = [Group(weights[:2], 0.1), Group(weights[2:3], 0.01), Group(weights[3:], 0.1, clipped_alone=True)]
    optimizer = FlatAdam(groups, max_grad_norm=3, **options)
    for gradients in steps:
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient
        optimizer.step()
    return weights


@pytest.mark.parametrize("compile", [False, True])
def test_it_is_torchs_adam_after_torchs_clipping_and_skips_what_is_not_finite(compile):
    torch.testing.assert_close(by_us(*start(0), compile=compile), by_torch(*start(0)), rtol=1e-5, atol=1e-6)


def test_each_run_of_a_stack_is_clipped_and_skipped_by_itself():
    def stacked(runs):
        return [torch.stack(each) for each in zip(*runs, strict=True)]

    values, steps = zip(*map(start, range(3)), strict=True)
    found = by_us(stacked(values), [stacked(each) for each in zip(*steps, strict=True)], runs=(3,))
    torch.testing.assert_close(found, stacked(map(by_torch, values, steps)), rtol=1e-5, atol=1e-6)
