"""Validation losses and rollouts during training. They share no random numbers or state with it."""

import logging
from typing import Any, cast

import numpy as np
import torch
from lightning import Callback, Trainer

from reform_pl.agents import Agent, Plan
from reform_pl.data.module import TransitionsDataModule
from reform_pl.deploy.policy import Policy
from reform_pl.evaluation.figures import film, keypoint_picture, plan_picture
from reform_pl.evaluation.rollouts import Rollouts, describe_scores
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.job import Job
from reform_pl.training.monitoring import EventsLogger
from reform_pl.training.schedule import Schedule
from reform_pl.utils.signals import StopSignals

log = logging.getLogger(__name__)


class Evaluator(Callback):
    """Runs after the step's checkpoint, so an interrupted evaluation is simply done again at the next start."""

    def __init__(self, job: Job, data: TransitionsDataModule, rollouts: Rollouts | None, signals: StopSignals) -> None:
        self.schedule, self.data, self.rollouts, self.signals = Schedule(job.settings), data, rollouts, signals
        self.folder, self.due, self.first_step = self.schedule.folder, self.schedule.evaluates_at, job.first_step
        self.scores = {
            step: scores for step, scores in self.folder.read_evaluations().items() if step <= job.first_step
        }

    def on_fit_start(self, trainer: Trainer, agent: Any) -> None:
        done = self.scores.get(self.first_step, {}).get("episodes")
        if self.first_step and self.due(self.first_step) and not (self.rollouts and done == self.rollouts.episodes):
            agent.on_fit_start()  # Its stages are needed now, and Lightning calls it only after the callbacks.
            self._evaluate(trainer, agent, self.first_step)
        else:  # At each start TensorBoard drops what lies beyond the checkpoint's update, whatever a curve's axis is.
            self._log_against_env_steps(trainer)

    def on_train_batch_end(self, trainer: Trainer, agent: Any, *_: Any) -> None:
        if self.due(trainer.global_step):
            self._evaluate(trainer, agent, trainer.global_step)

    def _evaluate(self, trainer: Trainer, agent: Agent, step: int) -> None:
        logger, seed = cast(EventsLogger, trainer.logger), agent.options.seed
        with self.signals.at_once():
            scalars = self._validation_losses(agent)
            if encoder := agent.preprocessor.encoder:
                logger.log_image(
                    "eval/keypoints", keypoint_picture(encoder, self.data.validation or self.data.train), step
                )
            if self.rollouts:
                scores = self.scores[step] = self.rollouts.score(Policy(agent), seed)
                if isinstance(self.data, FineTuningData) and step > self.schedule.offline:
                    scores["env_steps"] = self.data.env_steps
                self.folder.write_evaluations(self.scores)
                played = f", after {scores['env_steps']:,} steps online" if "env_steps" in scores else ""
                log.info("Update %s%s: %s", f"{step:,}", played, describe_scores(scores))
                self._log_against_env_steps(trainer, step if step > self.first_step else 0)
                scalars |= {f"eval/{key}": value for key, value in scores.items() if isinstance(value, float)}
                if self.schedule.settings.eval.video:
                    logger.log_image("eval/video", film(self.rollouts.simulator, Policy(agent), seed).gif(), step)
                if isinstance(agent, Plan):
                    logger.log_image("eval/plan", plan_picture(agent, np.array(self.rollouts.trace)), step)
        logger.log_metrics(scalars, step)

    def _log_against_env_steps(self, trainer: Trainer, first: int = 0) -> None:
        for step, scores in sorted(self.scores.items()):
            if trainer.logger and self.schedule.online.steps and step >= max(first, self.schedule.offline):
                scalars = {f"online/{key}": value for key, value in scores.items() if isinstance(value, float)}
                trainer.logger.log_metrics(scalars, scores.get("env_steps", 0))

    def _validation_losses(self, agent: Agent) -> dict[str, float]:
        losses = [agent.validation_losses(batch, index) for index, batch in enumerate(self.data.val_dataloader())]
        names = losses[0] if losses else ()
        return {name: torch.stack([batch[name] for batch in losses]).mean().item() for name in names}
