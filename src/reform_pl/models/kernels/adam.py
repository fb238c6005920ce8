"""`agents.optimizer.FlatAdam`'s step on the kernel's threads."""

import ctypes
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from reform_pl.models.kernels.library import load_library
from reform_pl.models.kernels.ops import addresses, threads

_BLOCK = 8192


class _Group(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("weights", "mean", "square", "step")),
        *((name, ctypes.c_double) for name in ("lr", "beta1", "beta2", "eps")),
        ("clipped_alone", ctypes.c_int64),
    )


class KernelAdam:
    def __init__(self, groups: Sequence[Sequence[Tensor]], clipped_alone: Sequence[bool]) -> None:
        """The weights of each group are views of one vector."""
        self._adam, self._alone = cast(ctypes.CDLL, load_library()).adam, clipped_alone
        weights = [(group, weight) for group, members in enumerate(groups) for weight in members]
        self._blocks = torch.tensor(
            [
                [group, weight.storage_offset() + offset, number, offset, min(_BLOCK, weight.numel() - offset)]
                for number, (group, weight) in enumerate(weights)
                for offset in range(0, weight.numel(), _BLOCK)
            ]
        )

    def step(
        self, groups: list[dict[str, Any]], states: list[dict[str, Tensor]], gradients: list[Any], max_norm: float
    ) -> tuple[Tensor, ...]:
        """Returns the gradients' norm, and 1 if that is not finite."""
        table, results = (_Group * len(groups))(), torch.empty(2)
        for number, (group, state) in enumerate(zip(groups, states, strict=True)):
            vectors = addresses([*group["params"], state["exp_avg"], state["exp_avg_sq"], state["step"]])
            table[number] = _Group(*vectors, group["lr"], *group["betas"], group["eps"], self._alone[number])
        packed = [gradient if gradient is None else gradient.contiguous() for gradient in gradients]
        blocks = self._blocks.data_ptr(), len(self._blocks)
        self._adam(threads(), *blocks, table, len(table), addresses(packed), max_norm, results.data_ptr())
        return results.unbind()
