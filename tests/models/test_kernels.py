"""The C++ kernel against the plain torch definitions."""

import pytest
import torch

from reform_pl.models import MLP, Ball, Flow, on_kernel
from reform_pl.models.flows.boundaries import Bounce, Boundary, Reflect
from reform_pl.models.kernels import library, ops
from reform_pl.models.kernels.ops import Euler, kernel_takes
from reform_pl.models.layers import gelu
from reform_pl.utils.threads import kernel_threads


@pytest.fixture(params=[(1, 1), (2, 137), (3, 2)], ids=lambda case: f"{case[0]} threads, {case[1]} rows")
def rows(request):
    if library.load_library() is None:
        pytest.skip("the fused kernel needs Linux and g++")
    torch.manual_seed(0)
    torch.set_num_threads(request.param[0])
    yield request.param[1]
    torch.set_num_threads(1)


@pytest.fixture
def compare(monkeypatch):
    def compare(module, function, *inputs, jitter=0.2):
        for weight in module.parameters():
            weight.data += jitter * torch.randn_like(weight)

        def results(fused):
            for user in ("mlp", "flows.flow"):
                monkeypatch.setattr(f"reform_pl.models.{user}.can_fuse", lambda _: fused)
            with torch.no_grad():
                unrecorded = function(*inputs)
            outputs = function(*inputs)
            loss = (outputs[0] * torch.linspace(-1, 2, outputs[0].numel()).view_as(outputs[0])).sum()
            wanted = [tensor for tensor in (*inputs, *module.parameters()) if tensor.requires_grad]
            return unrecorded, outputs, torch.autograd.grad(loss, wanted, allow_unused=True)

        torch.testing.assert_close(results(True), results(False), atol=1e-4, rtol=1e-4)

    return compare


@pytest.mark.parametrize("hidden_dims", [(9,), (33, 150, 20)])
@pytest.mark.parametrize(("layer_norm", "ensemble"), [(False, ()), (True, ()), (True, (2,))])
@pytest.mark.parametrize(("input_dim", "frozen"), [(0, False), (3, False), (3, True)])
def test_one_pass(rows, compare, hidden_dims, layer_norm, ensemble, input_dim, frozen):
    network = MLP((5,), input_dim, hidden_dims, 2, layer_norm=layer_norm, ensemble=ensemble)
    inputs = [torch.randn(rows, width, requires_grad=True) for width in (5, input_dim) if width]
    compare(network, lambda *inputs: (network(*inputs, frozen=frozen),), *inputs)


@pytest.mark.parametrize("boundary", [Boundary(), Reflect(0.8), Bounce(0.8)], ids=repr)
@pytest.mark.parametrize(("dim", "steps", "predicts_end"), [(1, 1, False), (4, 10, False), (4, 3, True)])
def test_a_whole_flow(rows, compare, boundary, dim, steps, predicts_end):
    flow = Flow((5,), dim, (17, 8), steps, boundary, predicts_end=predicts_end)
    start = Ball(0.8).sample((rows, dim), torch.default_generator).requires_grad_()
    compare(flow, flow, torch.randn(rows, 5), start)
    compare(flow, lambda *inputs: (flow.actions(*inputs),), torch.randn(rows, 5), start)


@pytest.mark.parametrize("rows", [(2, 75)], indirect=True)
def test_a_flow_whose_weights_are_wide_enough_to_be_copied(rows, compare):
    flow = Flow((5,), 3, (257, 259, 262), 2, Reflect(0.8))
    start = Ball(0.8).sample((rows, 3), torch.default_generator).requires_grad_()
    compare(flow, flow, torch.randn(rows, 5), start, jitter=0.02)


def test_several_samples_for_each_observation(rows, compare):
    flow = Flow((5,), 2, (9,), 2)
    compare(flow, lambda *inputs: flow(*inputs, 3), torch.randn(rows, 5), torch.randn(3 * rows, 2))


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("features", [0, 5])
def test_a_pullback_is_what_autograd_finds(rows, fused, features, monkeypatch):
    flow = Flow((features,), 3, (9, 9), 2, predicts_end=True)
    critics = MLP((features,), 3, (9,), 1, layer_norm=True, ensemble=(4,))
    observations, inputs = torch.randn(rows, features), torch.randn(rows, 3, requires_grad=True)
    expected = {flow: flow(observations, inputs)[0], critics: critics(observations, inputs)}
    for user in ("mlp", "flows.flow"):
        monkeypatch.setattr(f"reform_pl.models.{user}.can_fuse", lambda _: fused)
    for module, outputs in expected.items():
        gradient, (found, pull) = torch.randn_like(outputs), module.pullback(observations, inputs.detach())
        wanted = (outputs, *torch.autograd.grad(outputs, inputs, gradient))
        torch.testing.assert_close((found, pull(gradient)), wanted, atol=1e-4, rtol=1e-4)


def test_images_reach_the_kernel_through_their_encoder(rows, compare):
    flow = Flow((8, 8, 3), 2, (8,), 2, Reflect(1.0))
    compare(flow, flow, torch.rand(rows, 8, 8, 3), torch.zeros(rows, 2))


def test_gelu_is_exact_to_float32_and_passes_nan_on(rows):
    network = MLP((1,), 0, (1,), 1)
    for layer in network.layers:
        layer.weight.data.fill_(1)
    x = torch.cat([torch.linspace(-12, 12, 4001), torch.tensor([-1e6, 1e6, torch.nan])])[:, None]
    fused, _ = network._fused(x, x[:, :0], frozen=True)
    exact = torch.nn.functional.gelu(x.double(), approximate="tanh").float()
    torch.testing.assert_close(fused, exact, atol=1e-7, rtol=1e-6, equal_nan=True)


@pytest.mark.parametrize("flow_dims", [(70, 33), (256, 256)], ids=["narrow", "wide, so in turns"])
def test_the_number_of_threads_changes_no_bit(rows, monkeypatch, flow_dims):
    monkeypatch.setattr("reform_pl.models.mlp.can_fuse", lambda _: True)
    flow, critics = Flow((5,), 4, flow_dims, 3, Reflect(0.8)), MLP((5,), 4, (70, 33), 1, layer_norm=True, ensemble=(2,))
    observations, start = torch.randn(rows, 5), 0.2 * torch.randn(rows, 4)

    def results(threads):
        token = kernel_threads.set(threads)
        values = critics(observations, flow.field.fused_flow(observations, start, Euler(3, 0.8), frozen=False)[0])
        gradients = torch.autograd.grad(values.square().sum(), [*flow.parameters(), *critics.parameters()])
        kernel_threads.reset(token)
        return values, gradients

    for threads in (2, 3, 5):
        torch.testing.assert_close(results(threads), results(1), rtol=0, atol=0)


@pytest.mark.parametrize("rows", [(2, 75)], indirect=True)
@pytest.mark.parametrize("hidden_dims", [(64, 32), (544, 160)])
def test_bf16_rounds_the_factors_between_hidden_layers_and_nothing_else(rows, hidden_dims):
    if not kernel_takes(bf16=True):
        pytest.skip("the kernel takes bf16 only with AVX-512 and no AMX")
    network, x = MLP((5,), 0, hidden_dims, 2, ensemble=(2,)), torch.randn(rows, 5)
    first, middle, last = network.layers
    with on_kernel(), torch.autocast("cpu"):
        found = network(x)
    gradients = torch.autograd.grad(found.sum(), [first.weight, middle.weight])

    def rounded(tensor):
        return tensor.detach().bfloat16().float()

    hidden = gelu(first(x))
    before = (rounded(hidden) @ rounded(middle.weight).mT).requires_grad_()
    expected = last(gelu(before))
    errors = rounded(*torch.autograd.grad(expected.sum(), before))
    wanted = *torch.autograd.grad(hidden, first.weight, errors @ rounded(middle.weight)), errors.mT @ rounded(hidden)
    # A number on the edge may round the other way, so the largest error would not tell bf16 from float32.
    for ours, theirs in zip((found, *gradients), (expected, *wanted), strict=True):
        assert (ours - theirs).abs().median() < 1e-5 * theirs.abs().mean()


@pytest.mark.parametrize("rows", [(2, 137)], indirect=True)
def test_the_other_width_of_registers(rows, compare, monkeypatch):
    """AVX2 where there is AVX-512. Elsewhere AVX-512's shapes and bf16, with narrower instructions."""
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    monkeypatch.setenv("REFORM_PL_KERNEL_FLAGS", "-O1 -mno-avx512f" if is_wide else "-O1 -DWIDE_LANES")
    other = library.load_library.__wrapped__()
    monkeypatch.setattr("reform_pl.models.kernels.ops._cached_call", ops._Call)
    monkeypatch.setattr(ops, "load_library", lambda: other)
    if not is_wide:
        test_bf16_rounds_the_factors_between_hidden_layers_and_nothing_else(rows, (544, 160))
    test_one_pass(rows, compare, (33, 150, 20), True, (2,), 3, False)
    test_a_whole_flow(rows, compare, Reflect(0.8), 4, 3, True)
    test_the_number_of_threads_changes_no_bit(rows, monkeypatch, (256, 256))
    test_a_flow_whose_weights_are_wide_enough_to_be_copied(rows, compare)


def test_a_compiler_that_fails_leaves_the_plain_path(monkeypatch):
    monkeypatch.setenv("CXX", "false")
    assert library.load_library.__wrapped__() is None
