"""Saving a run at step boundaries, and stopping it when asked or when it has diverged."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

from reform_pl.errors import UserError
from reform_pl.support.signals import Interrupted, StopSignals

# This many updates in a row with a non-finite gradient end the run. Reading the count costs a wait for the device.
PATIENCE = 20
_CHECK_EVERY = 50
_AGREE_EVERY = 10


class Keeper(Callback):
    def __init__(
        self,
        path: Path,
        files_at: Callable[[int], list[Path]],
        signals: StopSignals,
        record: dict[str, Any],
        earlier_seconds: float,
    ) -> None:
        """`files_at` says what to save at a step, and `path` is saved on being stopped.

        `record` is plain data that each checkpoint carries under "run".
        """
        self.path = path
        self.files_at = files_at
        self.signals = signals
        self.record = record
        self._started = time.monotonic() - earlier_seconds

    @property
    def seconds(self) -> float:
        """Wall time of the run, over all its starts."""
        return time.monotonic() - self._started

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        self.signals.install()  # Lightning has just put its own SIGTERM handler in front.

    def on_train_batch_end(self, trainer: Trainer, agent: Any, *_: Any) -> None:
        # Only from here on: until the first update is done, which includes compiling, there is nothing to save.
        self.signals.deferred = True
        step, stop = trainer.global_step, self._agreed_stop(trainer, agent)
        files = self.files_at(step) or ([self.path] if stop else [])
        if not files and step % _CHECK_EVERY:
            return
        skipped = int(agent.skipped_in_a_row)
        if skipped >= min(PATIENCE, trainer.max_steps):
            kept = f"The last good checkpoint is {self.path}." if self.path.exists() else "No checkpoint was saved."
            raise UserError(
                f"The losses or gradients have not been finite since update {step - skipped + 1:,}, so training "
                f"stopped. {kept}\nTry a lower model.lr, smaller rewards or model.standardize_observations=true."
            )
        saved = files if not skipped or step == trainer.max_steps else []
        for path in saved:
            trainer.save_checkpoint(path, weights_only=False)
        if stop:
            raise Interrupted(stop, f" and saved at update {step:,}" if saved else "")

    def _agreed_stop(self, trainer: Trainer, agent: Any) -> int | None:
        """The signal to stop for. Ranks may get it at different steps, or not at all, but must stop together."""
        if trainer.world_size == 1:
            return self.signals.received
        if trainer.global_step % _AGREE_EVERY:
            return None
        return int(
            trainer.strategy.reduce(torch.tensor(self.signals.received or 0, device=agent.device), reduce_op="max")
        )

    def on_save_checkpoint(self, trainer: Trainer, agent: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = {**self.record, "seconds": self.seconds}
