"""Training one job under Lightning's Trainer."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from lightning import Callback

from reform_pl.envs.pool import Pool
from reform_pl.envs.suite import Record
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import identity
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.checkpointing import Checkpointer, StageProgress
from reform_pl.training.evaluator import Curve, Evaluator
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, prepare
from reform_pl.training.monitoring import EventsLogger, ProgressBar
from reform_pl.utils.signals import StopSignals


class Trained(NamedTuple):
    scores: dict[int, dict[str, Any]]  # By update.
    seconds: float  # On the wall, over all of the run's starts.


def start_reporting(job: Job) -> EventsLogger:
    """For the process that writes the run's folder."""
    logger = EventsLogger(RunFolder.of(job.settings).path, job.first_step)
    if not job.first_step:
        logger.describe_run(identity(job.settings), ("eval/success", "eval/return_mean"))
    for stage in job.agent.stages():
        stage.checkpoint = StageProgress(stage, job)
    return logger


def fit(job: Job, reports: bool = True) -> Trained:
    """Train to the last update. A further rank neither reports nor evaluates."""
    settings, simulator, online = job.settings, job.simulator, job.settings.online
    folder, cores, data = RunFolder.of(settings), job.hardware.cores(), job.datamodule()
    logger = start_reporting(job) if reports else EventsLogger(folder.path, job.first_step)
    timeout = online.timeout if online.steps else None
    with ExitStack() as stack:
        signals, rollouts = stack.enter_context(StopSignals()), None
        stack.callback(logger.finalize, "stopped")
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            data = FineTuningData(job, stack.enter_context(closing(pool)), signals)
        checkpointer, curve = Checkpointer(job, signals), Curve(job, data, logger)
        callbacks: list[Callback] = [checkpointer]
        if reports:
            callbacks = [ProgressBar(curve.schedule.files_at), checkpointer, Evaluator(curve, rollouts, signals)]
        trainer = job.hardware.trainer(curve.schedule.last, callbacks, logger, settings.log.every)
        trainer.fit(job.agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
    return Trained(curve.scores, checkpointer.seconds)


def prepare_rank(rank: int, settings: TrainSettings, began_on: Record) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = prepare(settings, Hardware(settings.device, settings.model.batch_size), began_on)

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, reports=False)

    return follow
