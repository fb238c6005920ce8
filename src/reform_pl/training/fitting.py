"""Training one job under Lightning's Trainer."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.callbacks import ProgressBar as AnyBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from reform_pl.envs.pool import Pool
from reform_pl.envs.suite import Record
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage.checkpoints import AtomicCheckpointIO
from reform_pl.training.assembling import callbacks_of, flags_of
from reform_pl.training.checkpointing import Checkpointer, StageProgress
from reform_pl.training.evaluator import Curve, Evaluator
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, prepare
from reform_pl.training.loggers import Loggers
from reform_pl.training.monitoring import ProgressBar
from reform_pl.training.threads import Threads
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


def make_trainer(
    hardware: Hardware,
    steps: int,
    callbacks: list[Callback],
    loggers: list[Logger],
    log_every: int,
    flags: dict[str, Any],
) -> Trainer:
    """`flags` are the user's."""
    # Naming the environment keeps Lightning from taking over SLURM's signals and task counts.
    theirs = flags.get("plugins") or []
    plugins = [AtomicCheckpointIO(), LightningEnvironment(), *(theirs if isinstance(theirs, list) else [theirs])]
    usual: dict[str, Any] = {"enable_model_summary": False}
    usual["enable_progress_bar"] = any(isinstance(callback, AnyBar) for callback in callbacks)
    usual |= flags | {"plugins": plugins}
    try:
        return Trainer(
            accelerator=hardware.accelerator,
            devices=[hardware.device.index] if hardware.gpus and hardware.ranks == 1 else hardware.ranks,
            strategy=DDPStrategy(broadcast_buffers=False) if hardware.ranks > 1 else "auto",
            precision="bf16-mixed" if hardware.precision == "bf16" else "32-true",
            max_steps=steps,
            max_epochs=-1,
            check_val_every_n_epoch=None,  # So that EarlyStopping and its like wait for validation, not an epoch.
            num_sanity_val_steps=0,
            logger=loggers,
            log_every_n_steps=log_every,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            **usual,
        )
    except (TypeError, ValueError) as error:
        raise UserError(f"The Trainer cannot be made: {error}") from error


def fit(job: Job, reports: bool = True) -> Trained:
    """Train to the last update. A further rank neither reports nor plays."""
    settings, simulator, online = job.settings, job.simulator, job.settings.online
    folder, cores, data = RunFolder.of(settings), job.hardware.cores(), job.datamodule()
    timeout, callbacks, flags = online.timeout if online.steps else None, callbacks_of(settings), flags_of(settings)
    with ExitStack() as stack:
        signals, rollouts = stack.enter_context(StopSignals()), None
        loggers = Loggers(settings, job.first_step, reports)
        stack.push(lambda error, *_: loggers.close("failed" if error else "success"))
        if simulator and settings.eval.episodes and reports:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            data = FineTuningData(job, stack.enter_context(closing(pool)), signals)
        checkpointer, curve = Checkpointer(job, signals), Curve(job, data, loggers)
        ours = [Evaluator(curve, rollouts, signals, bool(callbacks)), Threads(), checkpointer]
        if reports:
            keep_stages(job)
            if flags.get("enable_progress_bar", True) and not any(isinstance(one, AnyBar) for one in callbacks):
                ours.insert(0, ProgressBar(curve.schedule.last, curve.schedule.files_at))
        # With only an evaluation left, the loop must still start. The evaluator then stops it.
        steps, every_logger = max(curve.schedule.last, job.first_step + 1), [loggers.events, *loggers.others]
        try:
            trainer = make_trainer(job.hardware, steps, callbacks + ours, every_logger, settings.log.every, flags)
            trainer.fit(job.agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
        except MisconfigurationException as error:
            raise UserError(f"Lightning cannot run this: {error}") from error
    return Trained(curve.scores, checkpointer.seconds, trainer.global_step, checkpointer.skipped(trainer).in_all)


def prepare_rank(rank: int, settings: TrainSettings, began_on: Record) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = prepare(settings, Hardware(settings.device, settings.model.batch_size), began_on)

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, reports=False)

    return follow
