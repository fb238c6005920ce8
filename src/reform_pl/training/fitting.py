"""A job's Trainer, with the callbacks that save, evaluate and practise."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from lightning import Callback

from reform_pl.agents import Agent
from reform_pl.config.settings import TrainSettings
from reform_pl.data.module import TransitionsDataModule
from reform_pl.envs.pool import Pool
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.online.practice import Practice
from reform_pl.runs.identity import identity
from reform_pl.support.signals import StopSignals
from reform_pl.training.evaluator import Evaluator
from reform_pl.training.job import Job
from reform_pl.training.keeper import Keeper
from reform_pl.training.monitoring import EventsLogger, Progress
from reform_pl.training.staging import fit_stages


def fit(
    job: Job, agent: Agent, data: TransitionsDataModule, simulator: Simulator | None, record: dict[str, Any] | None
) -> tuple[dict[int, dict[str, Any]], float]:
    """Train to the last update. Returns the scores by update, and the run's wall time in seconds.

    Each checkpoint carries the `record`. A further rank has none, and neither reports nor evaluates.
    """
    settings, folder, online = job.settings, job.folder, job.settings.online
    logger = EventsLogger(folder.path, job.first_step)
    with ExitStack() as stack:
        signals = stack.enter_context(StopSignals())
        stack.callback(logger.finalize, "stopped")
        rollouts = practice = None
        cores, timeout = job.hardware.cores(), online.timeout if online.steps else None
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            labelled = partial(job.suite.labelled, like=data.train, data=settings.data)
            practice = Practice(job.schedule, stack.enter_context(closing(pool)), folder, data, labelled, signals)

        keeper = Keeper(folder.checkpoint, job.files_at, signals, record or {}, job.earlier.get("seconds", 0))
        evaluator = Evaluator(
            folder, data, rollouts, job.evaluates_at, signals, job.first_step, settings.eval.video, practice
        )
        callbacks: list[Callback] = [keeper]
        if record:
            callbacks = [Progress(settings.log.every, job.saves_at), keeper, evaluator, *filter(None, [practice])]
        if record and not job.first_step:
            logger.describe_run(identity(settings), ("eval/success", "eval/return_mean"))
        trainer = job.hardware.trainer(job.schedule.last, callbacks, logger, settings.log.every, job.pauses_after)
        trainer.fit(agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
    return evaluator.scores, keeper.seconds


def prepare_rank(
    rank: int, settings: TrainSettings, spaces: Spaces | None, described: dict[str, Any]
) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = Job(settings)
    job.read_checkpoint(None)
    job.earlier = {"data": described}
    data, _ = job.load_data(spaces)
    agent = job.build_agent(data.train)
    fit_stages(job, agent, data, described["sha256"])  # Rank 0 has left them in the folder.

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, agent, data, None, None)

    return follow
