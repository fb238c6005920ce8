"""Several small updates for each turn of Lightning's loop, whose hooks take a tenth of such an update's time."""

from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer

from reform_pl.training.threads import is_small

# Whatever a callback does every so many updates must be at multiples of this, or among the `pauses`.
STRIDE = 10


class Strides(Callback):
    def __init__(self, pauses_after: Callable[[int], bool]) -> None:
        self.pauses_after = pauses_after

    def on_fit_start(self, trainer: Any, agent: Any) -> None:
        is_plain = agent.is_built_in() and trainer.world_size == 1
        if is_plain and agent.runs_on_kernel() and is_small(agent, trainer.datamodule.batch_size):
            trainer.datamodule.stride_ends_at = lambda step: self._ends_at(step, trainer)

    def _ends_at(self, step: int, trainer: Trainer) -> bool:
        logs = step % trainer.log_every_n_steps == 0  # type: ignore[attr-defined]
        return step % STRIDE == 0 or logs or step >= trainer.max_steps or self.pauses_after(step)
