"""How a run on a CPU shares it with other programs."""

import time
from typing import Any

import psutil
import torch
from lightning import Callback, Trainer

from reform_pl.models import MLP
from reform_pl.models.kernels.ops import kernel_takes
from reform_pl.utils.processes import our_cores
from reform_pl.utils.threads import kernel_threads

# Below these, a second thread does little for torch's own operations. Beside the kernel they are only the optimiser
# and a few small sums; without it they include the products, which grow with the batch.
_FEW_WEIGHTS = 2_000_000
_FEW_WEIGHTS_TIMES_ROWS = 40_000_000
_LOOK_EVERY_SECONDS = 0.25


def _is_small(agent: Any, rows: int) -> bool:
    weights = sum(weight.numel() for weight in agent.parameters())
    on_kernel = agent.compiles and any(isinstance(module, MLP) for module in agent.modules())
    on_kernel = on_kernel and kernel_takes(bf16=agent.trainer.precision != "32-true")
    few = weights < _FEW_WEIGHTS if on_kernel else weights * rows < _FEW_WEIGHTS_TIMES_ROWS
    return few and len(agent.observation_shape) == 1


class Threads(Callback):
    """For small updates, keeps torch on one thread and gives the kernel the cores that other programs leave free.

    Threads spin while they wait for one another, so with one that has lost its core, two are slower than one.
    The kernel's results do not depend on its threads. Torch's do, so their number never changes within a run.
    """

    def __init__(self) -> None:
        self._most: int | None = None

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        rows = trainer.datamodule.batch_size  # type: ignore[attr-defined]
        if agent.device.type == "cpu" and _is_small(agent, rows) and torch.get_num_threads() > 1:
            self._most, self._last = torch.get_num_threads(), _clocks()
            torch.set_num_threads(1)

    def on_train_batch_end(self, *_: Any) -> None:
        if self._most and time.monotonic() - self._last[0] > _LOOK_EVERY_SECONDS:
            before, self._last = self._last, _clocks()
            taken = (self._last[1] - before[1]) / (self._last[0] - before[0])
            kernel_threads.set(max(1, min(self._most, int(len(our_cores()) - taken + 0.3))))

    def teardown(self, *_: Any, **__: Any) -> None:
        kernel_threads.set(None)

    on_exception = teardown


def _clocks() -> tuple[float, float]:
    """Seconds on the wall, and seconds that other processes have had of our cores."""
    ours = our_cores()
    cores = [times for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in ours]
    busy = sum(times.user + times.system + getattr(times, "nice", 0) for times in cores)
    return time.monotonic(), busy - time.process_time()
