"""The kernel as a differentiable torch operator."""

import ctypes
import hashlib
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from reform_pl.models.kernels.library import KERNEL, code_of, load_library
from reform_pl.utils.threads import kernel_threads

# torch caches compiled graphs by operator name, so the name changes whenever the code behind it does.
NAMESPACE = "reform_pl_" + hashlib.sha256(code_of(KERNEL) + Path(__file__).read_bytes()).hexdigest()[:8]
_OPERATORS = torch.library.Library(NAMESPACE, "DEF")
_OPS = getattr(torch.ops, NAMESPACE)
_SHARED = (
    "Tensor features, Tensor inputs, Tensor[] parameters, int[] widths, int steps, float radius, bool to_end, bool bf16"
)

# Carries a gradient at a function's outputs back to its inputs.
Pull = Callable[[Tensor], Tensor]


class Euler(NamedTuple):
    """How the inputs are carried along the network as a field: see `flows.flow.Flow`."""

    steps: int
    radius: float = 0.0  # Of the reflecting ball; 0 for none.
    predicts_end: bool = False


ONE_PASS = Euler(0)


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("members", "rows", "features", "layers", "normed")),
        *((name, ctypes.c_int64) for name in ("steps", "to_end", "bf16", "keep")),
        ("width", ctypes.POINTER(ctypes.c_int64)),
        ("radius", ctypes.c_double),
    )


class _Call:
    """What the kernel needs to know of one network on one batch size."""

    def __init__(
        self, members: int, shape: tuple[int, ...], count: int, widths: tuple[int, ...], *options: Any
    ) -> None:
        self.library, (steps, radius, *flags) = cast(ctypes.CDLL, load_library()), options
        layers, width = len(widths) - 1, (ctypes.c_int64 * len(widths))(*widths)
        self.problem = ctypes.pointer(
            _Problem(members, *shape, layers, count > 2 * layers, steps, *flags, width, radius)
        )
        self.tape_size, self.scratch_size = (self.library.buffer_size(self.problem, flag) for flag in (False, True))
        self.leading, self.outputs = (members, shape[0]), widths[-1]

    def results_like(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Room for the outputs, the reflections and the tape."""
        empty = features.new_empty
        return empty(*self.leading, self.outputs), empty(self.leading), empty(self.tape_size)


_cached_call = cache(_Call)


def _call(features: Tensor, parameters: list[Tensor], widths: list[int], *options: Any) -> _Call:
    members = parameters[1].numel() // widths[1]
    return _cached_call(members, features.shape, len(parameters), tuple(widths), *options)


def _launch(function: Any, problem: Any, *buffers: Any) -> None:
    """Each of `buffers` is a tensor, a list of them, or None."""
    pointers = [
        one.data_ptr()
        if isinstance(one, Tensor)
        else struct.pack(f"{len(one)}P", *map(Tensor.data_ptr, one))
        if one
        else None
        for one in buffers
    ]
    function(kernel_threads.get() or torch.get_num_threads(), problem, *pointers)


def _forward_results(features: Tensor, inputs: Tensor, parameters: list[Tensor], *options: Any) -> tuple[Tensor, ...]:
    return _call(features, parameters, *options).results_like(features)


def _forward(features: Tensor, inputs: Tensor, parameters: list[Tensor], *options: Any) -> tuple[Tensor, ...]:
    call = _call(features, parameters, *options)
    results = call.results_like(features)
    _launch(call.library.forward, call.problem, parameters, features, inputs, *results)
    return results


def _backward_results(features: Tensor, inputs: Tensor, parameters: list[Tensor], *rest: Any) -> list[Tensor]:
    errors, to_features, to_inputs, to_parameters = rest[-4:]
    at_features = errors.new_empty((len(errors) * to_features, *features.shape))
    at_inputs = errors.new_empty((len(errors) * to_inputs, *inputs.shape))
    return [at_inputs, at_features, *(map(torch.empty_like, parameters) if to_parameters else ())]


def _backward(*arguments: Any) -> list[Tensor]:
    features, _, parameters, *options, tape, errors, to_features, to_inputs, _ = arguments
    call, results = _call(features, parameters, *options, True), _backward_results(*arguments)
    at_inputs, at_features, *gradients = results
    scratch = tape.new_empty(call.scratch_size)
    wanted = at_inputs if to_inputs else None, at_features if to_features else None, gradients
    _launch(call.library.backward, call.problem, parameters, tape, scratch, errors, *wanted)
    return results


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, options: tuple[Any, ...], features: Tensor, inputs: Tensor, *parameters: Tensor) -> Any:
        outputs, reflections, tape = _OPS.forward(features, inputs, parameters, *options, True)
        ctx.options = options
        ctx.save_for_backward(features, inputs, tape, *parameters)
        ctx.mark_non_differentiable(reflections)
        return outputs, reflections

    @staticmethod
    def backward(ctx: Any, errors: Tensor, _: Tensor) -> Any:
        features, inputs, tape, *parameters = ctx.saved_tensors
        wanted = *ctx.needs_input_grad[1:3], any(ctx.needs_input_grad[3:])
        arguments = features, inputs, parameters, *ctx.options, tape, errors.contiguous(), *wanted
        at_inputs, at_features, *gradients = _OPS.backward(*arguments)
        sums = (
            one.sum(0) if is_wanted else None for one, is_wanted in zip((at_features, at_inputs), wanted, strict=False)
        )
        return None, *sums, *(gradients or [None] * len(parameters))


def _network(features: Tensor, inputs: Tensor, parameters: list[Tensor], *options: Any) -> tuple[Tensor, Tensor]:
    tensors = [tensor.contiguous() for tensor in (features, inputs, *parameters)]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return _Differentiable.apply(options, *tensors)
    return _OPS.forward(*tensors[:2], tensors[2:], *options, False)[:2]


def _directly(features: Tensor, inputs: Tensor, parameters: list[Tensor], *options: Any) -> tuple[Tensor, ...]:
    tensors = [tensor.contiguous() for tensor in (features, inputs, *parameters)]
    return _forward(tensors[0], tensors[1], tensors[2:], *options, False)[:2]


# `network` dissolves during tracing, so that the compiled graph calls the other two with no autograd in between.
_OPERATORS.define(f"network({_SHARED}) -> (Tensor, Tensor)")
_OPERATORS.define(f"forward({_SHARED}, bool keep) -> (Tensor, Tensor, Tensor)")
_OPERATORS.define(
    f"backward({_SHARED}, Tensor tape, Tensor errors, bool features_too, bool inputs_too, bool weights_too) -> Tensor[]"
)
_OPERATORS.impl("network", _network, "CompositeImplicitAutograd")
_OPERATORS.impl("forward", _forward, "CPU")
_OPERATORS.impl("backward", _backward, "CPU")
torch.library.register_fake(f"{NAMESPACE}::forward", _forward_results, lib=_OPERATORS)
torch.library.register_fake(f"{NAMESPACE}::backward", _backward_results, lib=_OPERATORS)
_NETWORK = _OPS.network.default


@torch.compiler.assume_constant_result
def kernel_takes(bf16: bool) -> bool:
    """Whether the kernel is built, and for this precision."""
    library = load_library()
    return library is not None and (not bf16 or library.takes_bf16())


_asked_for = ContextVar("asked_for", default=False)


@contextmanager
def on_kernel() -> Iterator[None]:
    """Lets eager code use the kernel, as compiled code does."""
    token = _asked_for.set(True)
    try:
        yield
    finally:
        _asked_for.reset(token)


def _in_bf16() -> bool:
    return torch.is_autocast_enabled("cpu")


def can_fuse(features: Tensor) -> bool:
    return (
        (torch.compiler.is_compiling() or _asked_for.get())
        and not torch.compiler.is_exporting()
        and features.device.type == "cpu"
        and features.dtype == torch.float32
        and kernel_takes(_in_bf16())
    )


def fused_network(
    features: Tensor, inputs: Tensor, parameters: list[Tensor], widths: list[int], euler: Euler
) -> tuple[Tensor, Tensor]:
    """features [batch, f] and inputs [batch, n] -> outputs [*ensemble, batch, m] and reflections [members, batch]."""
    _check_shapes(features, inputs, parameters, widths, euler)
    # Torch's dispatcher would take as long as a small network does for one observation.
    network = _NETWORK if torch.compiler.is_compiling() or torch.is_grad_enabled() else _directly
    outputs, reflections = network(features, inputs.float(), parameters, widths, *euler, _in_bf16())
    return outputs.view(*parameters[0].shape[:-2], *outputs.shape[1:]), reflections


def fused_pullback(
    features: Tensor, inputs: Tensor, parameters: list[Tensor], widths: list[int], euler: Euler
) -> tuple[Tensor, Pull]:
    """For a gradient that is part of a loss. torch.func cannot see into the kernel."""
    _check_shapes(features, inputs, parameters, widths, euler)
    arguments = (features.detach().contiguous(), inputs.detach().contiguous(), parameters, widths, *euler, _in_bf16())
    outputs, _, tape = _OPS.forward(*arguments, True)

    def pull(gradient: Tensor) -> Tensor:
        return _OPS.backward(*arguments, tape, gradient.reshape(outputs.shape).contiguous(), False, True, False)[0].sum(
            0
        )

    return outputs.view(*parameters[0].shape[:-2], *outputs.shape[1:]), pull


def _check_shapes(features: Tensor, inputs: Tensor, parameters: list[Tensor], widths: list[int], euler: Euler) -> None:
    """The kernel trusts these; torch's own layers would have checked them."""
    expected = (features.shape[0], widths[0] - (euler.steps > 0))
    if inputs.shape != expected or features.shape[1] + widths[0] != parameters[0].shape[-1]:
        raise ValueError(f"features {features.shape} and inputs {inputs.shape} do not fit this network")
