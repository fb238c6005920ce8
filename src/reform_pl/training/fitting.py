"""Training one job under Lightning's Trainer."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar as AnyBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from reform_pl.envs.pool import Pool
from reform_pl.envs.suite import Record
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.assembling import callbacks_of, flags_of
from reform_pl.training.checkpointing import Checkpointer, StageProgress
from reform_pl.training.evaluator import Curve, Evaluator
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, prepare
from reform_pl.training.loggers import Loggers
from reform_pl.training.monitoring import ProgressBar
from reform_pl.utils.errors import UserError
from reform_pl.utils.signals import StopSignals


class Trained(NamedTuple):
    scores: dict[int, dict[str, Any]]  # By update.
    seconds: float  # On the wall, over all of the run's starts.
    last: int  # The last update, which is earlier than planned if a callback has stopped the run.
    skipped: int  # Of the updates, as not finite.


def keep_stages(job: Job) -> None:
    for stage in job.agent.stages():
        stage.checkpoint = StageProgress(stage, job)


def fit(job: Job, reports: bool = True) -> Trained:
    """Train to the last update. A further rank neither reports nor evaluates."""
    settings, simulator, online = job.settings, job.simulator, job.settings.online
    folder, cores, data = RunFolder.of(settings), job.hardware.cores(), job.datamodule()
    timeout, callbacks, flags = online.timeout if online.steps else None, callbacks_of(settings), flags_of(settings)
    with ExitStack() as stack:
        signals, rollouts = stack.enter_context(StopSignals()), None
        loggers = Loggers(settings, job.first_step, reports)
        stack.push(lambda error, *_: loggers.close("failed" if error else "success"))
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            data = FineTuningData(job, stack.enter_context(closing(pool)), signals)
        checkpointer, curve = Checkpointer(job, signals), Curve(job, data, loggers)
        # The user's come first, so that a checkpoint has what they made of its update.
        ours: list[Callback] = [checkpointer]
        if reports:
            keep_stages(job)
            ours.append(Evaluator(curve, rollouts, signals, callbacks))
            if flags.get("enable_progress_bar", True) and not any(isinstance(one, AnyBar) for one in callbacks):
                ours.insert(0, ProgressBar(curve.schedule.files_at))
        try:
            every_logger = [loggers.events, *loggers.others]
            trainer = job.hardware.trainer(
                curve.schedule.last, callbacks + ours, every_logger, settings.log.every, flags
            )
            trainer.fit(job.agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
        except MisconfigurationException as error:
            raise UserError(f"Lightning cannot run this: {error}") from error
    return Trained(curve.scores, checkpointer.seconds, trainer.global_step, checkpointer.skipped(trainer))


def prepare_rank(rank: int, settings: TrainSettings, began_on: Record) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = prepare(settings, Hardware(settings.device, settings.model.batch_size), began_on)

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, reports=False)

    return follow
