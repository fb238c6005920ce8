"""How a run on a CPU shares it with other programs."""

from contextlib import ExitStack
from typing import Any

from lightning import Callback, Trainer

from reform_pl.models import MLP
from reform_pl.models.kernels.ops import kernel_takes
from reform_pl.utils.threads import sharing_the_cpu

# Below these, a second thread does little for torch's own operations. Beside the kernel they are only the optimiser
# and a few small sums; without it they include the products, which grow with the batch.
_FEW_WEIGHTS = 2_000_000
_FEW_WEIGHTS_TIMES_ROWS = 40_000_000


def _is_small(agent: Any, rows: int) -> bool:
    weights = sum(weight.numel() for weight in agent.parameters())
    on_kernel = agent.compiles and any(isinstance(module, MLP) for module in agent.modules())
    on_kernel = on_kernel and kernel_takes(bf16=agent.trainer.precision != "32-true")
    few = weights < _FEW_WEIGHTS if on_kernel else weights * rows < _FEW_WEIGHTS_TIMES_ROWS
    return few and len(agent.observation_shape) == 1


class Threads(Callback):
    """Small updates are made `sharing_the_cpu`."""

    def __init__(self) -> None:
        self._open, self._look = ExitStack(), lambda: None

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        rows = trainer.datamodule.batch_size  # type: ignore[attr-defined]
        if agent.device.type == "cpu" and _is_small(agent, rows):
            self._look = self._open.enter_context(sharing_the_cpu())

    def on_train_batch_end(self, *_: Any) -> None:
        self._look()

    def teardown(self, *_: Any, **__: Any) -> None:
        self._open.close()

    on_exception = teardown
