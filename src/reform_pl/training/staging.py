"""Fitting a run's stages, with their progress kept in its folder."""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from reform_pl.agents import Agent
from reform_pl.data.module import TransitionsDataModule
from reform_pl.runs.checkpoints import read_tensors, write_tensors
from reform_pl.runs.identity import identity
from reform_pl.stages.stage import Journal, Stage
from reform_pl.support.console import progress_bar
from reform_pl.training.job import Job
from reform_pl.training.monitoring import EventsLogger

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_SAVE_EVERY_SECONDS = 10
_POINTS_OF_A_CURVE = 20


def fit_stages(job: Job, agent: Agent, data: TransitionsDataModule, checksum: str) -> None:
    """`checksum` is the data's."""
    made_for = hashlib.sha256(json.dumps([identity(job.settings), checksum], sort_keys=True).encode()).hexdigest()
    for stage in agent.stages():
        with closing(_FolderJournal(stage, job.folder.stages / stage.name, made_for)) as journal:
            stage.fit(data.train, data.validation, data.seed, journal)


class _FolderJournal(Journal):
    """Progress that was made for other settings or data is passed over."""

    def __init__(self, stage: Stage, folder: Path, made_for: str) -> None:
        self.stage, self.path, self.made_for = stage, folder / "progress.pt", made_for
        self._open = ExitStack()

    def restore(self) -> dict[str, Any] | None:
        saved = read_tensors(self.path, FORMAT_VERSION, "Delete it to fit it again.") if self.path.exists() else {}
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
            write_tensors(self.path, {"format_version": FORMAT_VERSION, "made_for": self.made_for, **progress})
            self._saved_at = time.monotonic()

    def close(self) -> None:
        self._open.close()
