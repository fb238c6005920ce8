"""A job's Trainer, with the callbacks that save, evaluate and report."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from lightning import Callback

from reform_pl.data.module import TransitionsDataModule
from reform_pl.envs.pool import Pool
from reform_pl.envs.suite import Record
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import identity
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.checkpointing import Checkpointer, StageProgress
from reform_pl.training.evaluator import Evaluator
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, prepare
from reform_pl.training.monitoring import EventsLogger, ProgressBar, Speed
from reform_pl.training.online.fine_tuning import FineTuningData
from reform_pl.training.schedule import Schedule
from reform_pl.utils.signals import StopSignals


def fit(job: Job, record: dict[str, Any] | None) -> tuple[dict[int, dict[str, Any]], float]:
    """Train to the last update. Returns the scores by update, and the run's wall time in seconds.

    Each checkpoint carries the `record`. A further rank has none, and neither reports nor evaluates.
    """
    settings, simulator, online = job.settings, job.simulator, job.settings.online
    folder, schedule, cores = RunFolder.of(settings), Schedule(settings), job.hardware.cores()
    logger, timeout = EventsLogger(folder.path, job.first_step), online.timeout if online.steps else None
    data = TransitionsDataModule(job.training, job.validation, batch_size=job.hardware.batch_size, seed=settings.seed)
    with ExitStack() as stack:
        signals, rollouts = stack.enter_context(StopSignals()), None
        stack.callback(logger.finalize, "stopped")
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            labelled = partial(job.suite.labelled, like=job.training, data=settings.data)
            data = FineTuningData(data, schedule, stack.enter_context(closing(pool)), labelled, signals)
        checkpointer = Checkpointer(schedule, signals, record or {}, job.earlier_seconds)
        evaluator = Evaluator(schedule, data, rollouts, signals, job.first_step)
        callbacks: list[Callback] = [checkpointer]
        if record:
            callbacks = [ProgressBar(), Speed(settings.log.every, schedule.files_at), checkpointer, evaluator]
            for stage in job.agent.stages():
                stage.checkpoint = StageProgress(stage, folder.stages, identity(settings), job.record["sha256"])
        if record and not job.first_step:
            logger.describe_run(identity(settings), ("eval/success", "eval/return_mean"))
        trainer = job.hardware.trainer(schedule.last, callbacks, logger, settings.log.every)
        trainer.fit(job.agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
    return evaluator.scores, checkpointer.seconds


def prepare_rank(rank: int, settings: TrainSettings, began_on: Record) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = prepare(settings, Hardware(settings.device, settings.model.batch_size), began_on)

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, None)

    return follow
