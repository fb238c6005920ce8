"""CUDA graphs. A graph replays kernels and runs no Python, so it serves only while Python would do the same again."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from reform_pl.agents.compiling import say_once
from reform_pl.agents.tracing import form_of, tensors_in
from reform_pl.utils.errors import first_line

T = TypeVar("T")
_WARM_UPS = 3  # Compiling, tuning and cuBLAS's set-up must all be over before a capture.


class CudaGraph:
    def __init__(self) -> None:
        self._graph, self._stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()

    def warm_up(self, call: Callable[[], T]) -> T:
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            result = call()
        torch.cuda.current_stream().wait_stream(self._stream)
        return result

    def capture(self, call: Callable[[], T]) -> T:
        """Nothing is computed yet. Each replay writes into the tensors that this returns."""
        with torch.cuda.graph(self._graph, stream=self._stream, capture_error_mode="thread_local"):  # Loggers go on.
            return call()

    def replay(self) -> None:
        self._graph.replay()


GRAPHS = {"cuda": CudaGraph}  # By kind of device.


class Captured(Generic[T]):
    """A function of tensors, as a graph. Its results are overwritten by the next call.

    It is captured anew when its inputs change their form, or `state` gives another value. Before each capture,
    `require_fixed` gets the inputs, and raises if the function would not do the same at every call.
    """

    def __init__(
        self,
        function: Callable[..., T],
        device: torch.device,
        state: Callable[[], object],
        require_fixed: Callable[..., object] = lambda *_: None,
    ) -> None:
        self._function, self._kind, self._state, self._require_fixed = function, device.type, state, require_fixed
        self._key: object = None

    def __call__(self, *inputs: Any) -> T:
        if (key := (form_of(inputs), self._state())) != self._key:
            self._key, self._graph, self._calls = key, GRAPHS[self._kind](), 0
            self._inputs, self._is_captured = tree_map_only(Tensor, torch.empty_like, inputs), False
            self._places = tensors_in(self._inputs)
        torch._foreach_copy_(self._places, tensors_in(inputs))
        self._calls += 1
        if self._calls == _WARM_UPS + 1:
            self._capture()
        if not self._is_captured:
            return self._graph.warm_up(lambda: self._function(*self._inputs))
        self._graph.replay()
        return self._results

    def _capture(self) -> None:
        try:
            self._require_fixed(*self._inputs)
        except Exception as error:
            return say_once(f"The update cannot be captured ({first_line(error)}), so its kernels start one by one")
        torch.clear_autocast_cache()  # The graph must round the weights itself.
        self._results, self._is_captured = self._graph.capture(lambda: self._function(*self._inputs)), True
