"""What a CUDA graph is to a GPU: a compiled function's native calls, noted once and made again on the same buffers.

Between a small update's kernels, Python's checking, dispatching and allocating take a third as long as they do.
"""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from reform_pl.networks.fused.ops import NAMESPACE, noted_calls

# All that a graph may refer to. Anything else would do work that is not noted.
_KERNEL = r"cpp_fused\w*"
_KNOWN = (
    rf"{_KERNEL}|torch|ops|{NAMESPACE}|forward|backward|default"
    r"|assert_\w+|clear|empty_strided_cpu|reinterpret_tensor|float\d+|int\d+|bool|_tensor_constant\d+"
)


class Replayed:
    """`compiled` must be a pure function of its tensors, and of others that only change in place.

    Its results are overwritten by the next call. It is noted on the `example`, and checked against the function at the
    first calls. Unless the two agree to the bit, the function goes on being called.
    """

    def __init__(self, compiled: Callable[..., list[Tensor | None]], *example: Tensor) -> None:
        self._compiled = compiled
        self._inputs = [tensor.clone(memory_format=torch.contiguous_format) for tensor in example]
        self._calls: list[Callable[[], Any]] = []
        self._checks_left = 2  # The first may be the example again.
        compiled(*self._inputs)  # Loads the graph.
        self._results = self._noted()

    @property
    def is_replaying(self) -> bool:
        return bool(self._calls) and not self._checks_left

    def __call__(self, *tensors: Tensor) -> list[Tensor | None]:
        if [tensor.shape for tensor in tensors] != [tensor.shape for tensor in self._inputs]:
            return self._compiled(*tensors)
        torch._foreach_copy_(self._inputs, tensors)
        for call in self._calls:
            call()
        if self.is_replaying:
            return self._results
        results = self._compiled(*self._inputs)
        self._checks_left -= 1
        if self._calls and not all(map(_are_same, results, self._results)):
            self._calls, self._results = [], []
        return results

    def _noted(self) -> list[Tensor | None]:
        graphs: set[ModuleType] = set()

        def note(graph: ModuleType, kernel: Callable[..., Any], *buffers: Any) -> None:
            graphs.add(graph)
            self._calls.append(partial(kernel, *buffers))
            kernel(*buffers)

        with ExitStack() as stack:
            stack.callback(noted_calls.reset, noted_calls.set(self._calls))
            for graph in _loaded_graphs():
                kernels = {name: value for name, value in vars(graph).items() if re.fullmatch(_KERNEL, name)}
                stack.callback(vars(graph).update, kernels)
                vars(graph).update({name: partial(note, graph, kernel) for name, kernel in kernels.items()})
            results = self._compiled(*self._inputs)
        if len(graphs) != 1 or not _has_only_kernels(*graphs):
            self._calls.clear()
        return results


def _loaded_graphs() -> set[ModuleType]:
    from torch._inductor.codecache import PyCodeCache

    return set(getattr(PyCodeCache, "modules", ()))


def _has_only_kernels(graph: ModuleType) -> bool:
    code = getattr(getattr(graph, "call", None), "__code__", None)
    return code is not None and all(re.fullmatch(_KNOWN, name) for name in code.co_names)


def _are_same(one: Tensor | None, other: Tensor | None) -> bool:
    return one is other if one is None or other is None else torch.equal(one, other)
