"""impala.cpp as a differentiable torch operator."""

import ctypes
import hashlib
from functools import cache
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from reform_pl.models.kernels.library import code_of, load_native
from reform_pl.models.kernels.ops import can_fuse

_SOURCE = Path(__file__).with_suffix(".cpp")
_NAMESPACE = "reform_pl_" + hashlib.sha256(code_of(_SOURCE) + Path(__file__).read_bytes()).hexdigest()[:8]
# Fewer images would leave most lanes, or all threads but one, without work.
_FEWEST_IMAGES = 16


class _Problem(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("threads", "rows", "height", "width", "stages")),
        ("channels", ctypes.POINTER(ctypes.c_int64)),
    )


@cache
def _library() -> ctypes.CDLL | None:
    if library := load_native(_SOURCE):
        library.count_panels.restype = library.tape_size.restype = ctypes.c_int64
        library.forward.argtypes = library.backward.argtypes = [ctypes.c_void_p] * 5
    return library


def _prepare(shape: list[int], channels: list[int]) -> tuple[ctypes.CDLL, Any]:
    array = (ctypes.c_int64 * len(channels))(*channels)
    problem = _Problem(torch.get_num_threads(), *shape, len(channels) - 1, array)
    return cast(ctypes.CDLL, _library()), ctypes.pointer(problem)


def _forward_results(images: Tensor, parameters: Tensor, channels: list[int]) -> tuple[Tensor, Tensor]:
    rows, *sides, _ = images.shape
    library, problem = _prepare([rows, *sides], channels)
    outputs = images.new_empty(rows, *(side >> len(channels) - 1 for side in sides), channels[-1])
    return outputs, images.new_empty(library.count_panels(problem), library.tape_size(problem))


def _forward(images: Tensor, parameters: Tensor, channels: list[int]) -> tuple[Tensor, Tensor]:
    library, problem = _prepare(list(images.shape[:3]), channels)
    outputs, tape = _forward_results(images, parameters, channels)
    library.forward(problem, *[tensor.data_ptr() for tensor in (parameters, images, outputs, tape)])
    return outputs, tape


def _backward_results(errors: Tensor, parameters: Tensor, tape: Tensor, *_: Any) -> Tensor:
    return parameters.new_empty(len(tape), len(parameters))


def _backward(errors: Tensor, parameters: Tensor, tape: Tensor, shape: list[int], channels: list[int]) -> Tensor:
    (library, problem), gradients = _prepare(shape, channels), _backward_results(errors, parameters, tape)
    library.backward(problem, *[tensor.data_ptr() for tensor in (parameters, errors, gradients, tape)])
    return gradients


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    images, parameters, channels = inputs
    ctx.sizes = list(images.shape[:3]), channels
    ctx.save_for_backward(parameters, output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, errors: Tensor, _: Tensor) -> tuple[None, Tensor, None]:
    return None, _BACKWARD(errors.contiguous(), *ctx.saved_tensors, *ctx.sizes).sum(0), None


_FORWARD = torch.library.custom_op(f"{_NAMESPACE}::forward", _forward, mutates_args=())
_BACKWARD = torch.library.custom_op(f"{_NAMESPACE}::backward", _backward, mutates_args=())
_FORWARD.register_fake(_forward_results)
_BACKWARD.register_fake(_backward_results)
_FORWARD.register_autograd(_gradients, setup_context=_remember)


@torch.compiler.assume_constant_result
def _is_built() -> bool:
    return _library() is not None


def can_fuse_stages(images: Tensor) -> bool:
    if not can_fuse(images) or images.requires_grad or torch.is_autocast_enabled("cpu"):
        return False
    return len(images) >= _FEWEST_IMAGES and _is_built()


def fused_stages(images: Tensor, convolutions: list[nn.Conv2d]) -> Tensor:
    """[batch, height, width, channels] from 0 to 255 -> the last stage's output, laid out likewise.

    A pass without gradients is the same call as one with them, so a compiled graph that has both makes only one.
    """
    tensors = [tensor for layer in convolutions for tensor in (layer.weight.permute(0, 2, 3, 1), layer.bias)]
    channels = [convolutions[0].in_channels, *(layer.out_channels for layer in convolutions[::3])]
    if images.ndim != 4 or images.shape[-1] != channels[0]:
        raise ValueError(f"images {images.shape} do not fit this encoder")
    return _FORWARD(images.contiguous(), torch.cat([cast(Tensor, t).flatten() for t in tensors]), channels)[0]
