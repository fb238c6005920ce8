"""Saving a run and its stages as they go, and stopping it when asked or when it has diverged."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint

from reform_pl.agents.update import Skipped, skipped
from reform_pl.models import Stage
from reform_pl.models.stage import StageCheckpoint
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import identity
from reform_pl.storage import migrations
from reform_pl.storage.checkpoints import read_tensors, write_tensors
from reform_pl.training.assembling import require_storable
from reform_pl.training.job import Job
from reform_pl.training.monitoring import EventsLogger
from reform_pl.training.schedule import Schedule
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import Diverged
from reform_pl.utils.signals import Interrupted, StopSignals

# This many updates in a row with a non-finite gradient end the run.
PATIENCE = 20
_MOST_SKIPPED = 0.1  # Of all updates so far.
_CHECK_EVERY = 50
_AGREE_EVERY = 10
_SAVE_EVERY_SECONDS = 10
_POINTS_OF_A_CURVE = 20


def looks_at(trainer: Any) -> bool:
    """Whether skipped updates are counted after this one. A GPU is waited for only where logging does that anyway."""
    every = _CHECK_EVERY if trainer.strategy.root_device.type == "cpu" else trainer.log_every_n_steps
    return trainer.global_step % every == 0


def require_finite(count: Skipped, step: int, schedule: Schedule) -> None:
    if count.in_a_row >= min(PATIENCE, schedule.last):
        cause = f"have not been finite since update {step - count.in_a_row + 1:,}"
    elif count.in_all > _MOST_SKIPPED * step and (count.in_all >= PATIENCE or step == schedule.last):
        cause = f"were not finite in {count.in_all:,} of {step:,} updates"
    else:
        return
    path = schedule.folder.checkpoint
    kept = f"The last good checkpoint is {path}." if path.exists() else "No checkpoint was saved."
    raise Diverged(
        f"The losses or gradients {cause}, so training stopped. {kept}\n"
        "Try a lower model.lr, smaller rewards or model.standardize_observations=true."
    )


class Checkpointer(Checkpoint):
    """Lightning calls a `Checkpoint` last, so what it saves has all that the other callbacks made of its update."""

    def __init__(self, job: Job, signals: StopSignals) -> None:
        self.job, self.schedule, self.signals = job, Schedule(job.settings), signals
        self._started = time.monotonic() - job.earlier_seconds

    @property
    def seconds(self) -> float:
        """Wall time of the run, over all its starts."""
        return time.monotonic() - self._started

    def skipped(self, trainer: Trainer) -> Skipped:
        return skipped(trainer.optimizers[0], trainer.global_step)[0]

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        self.signals.install()  # Lightning has just put its own SIGTERM handler in front.
        self._require_storable(trainer)

    def on_validation_end(self, trainer: Trainer, agent: Any) -> None:
        # A checkpoint cannot hold a callback's wish to stop. From the earlier one it would come to that again.
        if self.job.settings.callbacks and not trainer.should_stop and not self.skipped(trainer).in_a_row:
            self._save(trainer, self.schedule.folder.checkpoint)

    def on_train_end(self, trainer: Trainer, agent: Any) -> None:
        if self.schedule.folder.checkpoint not in self.schedule.files_at(trainer.global_step):  # It was stopped early.
            self._save(trainer, self.schedule.folder.checkpoint)

    def _save(self, trainer: Trainer, path: Path) -> None:
        with self.schedule.folder.saving(path):
            trainer.save_checkpoint(path, weights_only=False)

    def _require_storable(self, trainer: Any) -> None:
        for part in (*trainer.callbacks, *(config.scheduler for config in trainer.lr_scheduler_configs)):
            if state := part.state_dict():
                require_storable(type(part).__name__, state)

    def on_train_batch_end(self, trainer: Trainer, agent: Any, *_: Any) -> None:
        # Only from here on: until the first update is done, which includes compiling, there is nothing to save.
        self.signals.deferred = True
        step, stop = trainer.global_step, self._agreed_stop(trainer, agent)
        files = self.schedule.files_at(step) or ([self.schedule.folder.checkpoint] if stop else [])
        if not (files or looks_at(trainer)):
            return
        require_finite(count := self.skipped(trainer), step, self.schedule)
        saved = files if not count.in_a_row or step == self.schedule.last else []
        for path in saved:
            self._save(trainer, path)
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
        self._require_storable(trainer)
        checkpoint["run"] = self.job.note(self.seconds)


class StageProgress(StageCheckpoint):
    """In the run's folder. Progress from other settings or other data is passed over."""

    def __init__(self, stage: Stage, job: Job) -> None:
        self.stage, self.path = stage, RunFolder.of(job.settings).stages / stage.name / "progress.pt"
        self.made_for: list[Any] = [identity(job.settings), job.record["sha256"]]
        self._open = ExitStack()

    def restore(self) -> dict[str, Any] | None:
        saved: dict[str, Any] = {}
        if self.path.exists():
            saved = migrations.stage_progress(read_tensors(self.path, "Delete it to fit it again."), *self.made_for)
        saved = saved if saved.get("made_for") == self.made_for else {}
        done, total = (self.stage.updates_a_round * rounds for rounds in (saved.get("rounds", 0), self.stage.rounds))
        if done < total:
            self._bar = self._open.enter_context(progress_bar(self.stage.name.title(), total, "update", initial=done))
            self._logger = EventsLogger(self.path.parent, done)
            self._open.callback(self._logger.finalize, "stopped")
        self._saved_at = time.monotonic()
        return saved

    def note(self, progress: dict[str, Any], errors: Callable[[], dict[str, float]]) -> None:
        stage, rounds = self.stage, progress["rounds"]
        self._bar.update(stage.updates_a_round)
        if (stage.rounds - rounds) % max(1, stage.rounds // _POINTS_OF_A_CURVE) == 0 and (found := errors()):
            scalars = {f"{stage.name}/{name}": value for name, value in found.items()}
            self._logger.log_metrics(scalars, rounds * stage.updates_a_round)
            self._bar.set_postfix(found, refresh=False)
        if rounds == stage.rounds or time.monotonic() - self._saved_at >= _SAVE_EVERY_SECONDS:
            write_tensors(self.path, {"made_for": self.made_for, **progress})
            self._saved_at = time.monotonic()

    def close(self) -> None:
        self._open.close()
