"""Rollouts within Lightning's validation loop. They share no random numbers or state with training."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, Trainer

from reform_pl.agents import Agent
from reform_pl.data.module import TransitionsDataModule
from reform_pl.deploy.policy import Policy
from reform_pl.evaluation.figures import film, keypoint_picture
from reform_pl.evaluation.rollouts import Rollouts, describe_scores
from reform_pl.evaluation.unseen import find_unseen
from reform_pl.storage.files import write_bytes
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.job import Job
from reform_pl.training.loggers import Loggers
from reform_pl.training.schedule import Schedule
from reform_pl.utils.signals import StopSignals

log = logging.getLogger(__name__)


class EvalOutput(NamedTuple):
    scores: dict[str, Any]
    images: dict[str, bytes]  # By name.


def play(agent: Agent, rollouts: Rollouts, video: bool) -> EvalOutput:
    scores = rollouts.score(Policy(agent), seed := agent.options.seed)
    images = {"video": film(rollouts.simulator, Policy(agent), seed).gif()} if video else {}
    return EvalOutput(scores, images | agent.figures(np.array(rollouts.trace)))


class Curve:
    """A run's evaluations, in its folder and in TensorBoard."""

    def __init__(self, job: Job, data: TransitionsDataModule, logger: Loggers) -> None:
        self.schedule, self.data, self.logger, self.first_step = Schedule(job.settings), data, logger, job.first_step
        self.episodes = job.settings.eval.episodes if job.simulator else 0
        stored = self.schedule.folder.read_evaluations()
        self.scores = {step: scores for step, scores in stored.items() if step <= job.first_step}

    def has_scores(self, step: int) -> bool:
        return bool(self.episodes) and self.scores.get(step, {}).get("episodes") == self.episodes

    def scalars(self, step: int) -> dict[str, float]:
        return {f"eval/{key}": one for key, one in self.scores.get(step, {}).items() if isinstance(one, float)}

    def add(self, step: int, evaluation: EvalOutput, whose: str = "") -> None:
        scores = self.scores[step] = evaluation.scores
        if isinstance(self.data, FineTuningData) and step > self.schedule.offline:
            scores["env_steps"] = self.data.env_steps
        self.schedule.folder.write_evaluations(self.scores)
        online = f", after {scores['env_steps']:,} steps online" if "env_steps" in scores else ""
        log.info("Update %s%s%s: %s", f"{step:,}", whose, online, describe_scores(scores))
        self.log_against_env_steps(step, step)
        self.logger.log_metrics(self.scalars(step), step)
        for name, image in evaluation.images.items():
            self.logger.events.log_image(f"eval/{name}", image, step)

    def log_against_env_steps(self, first: int, last: int) -> None:
        for step, scores in sorted(self.scores.items()):
            if self.schedule.online.steps and max(first, self.schedule.offline) <= step <= last:
                scalars = {f"online/{key}": value for key, value in scores.items() if isinstance(value, float)}
                self.logger.log_metrics(scalars, scores.get("env_steps", 0))


class Evaluator(Callback):
    """Says when Lightning validates, and adds the scores of rollouts to each validation's `callback_metrics`.

    An evaluation follows its checkpoint, so one that was interrupted is simply done again at the next start.
    """

    def __init__(self, curve: Curve, rollouts: Rollouts | None, signals: StopSignals, has_listeners: bool) -> None:
        """With `has_listeners`, the user's callbacks must see each validation exactly once."""
        self.curve, self.rollouts, self.signals, self.has_listeners = curve, rollouts, signals, has_listeners
        self._metrics: dict[str, float] = {}
        self._validated_at = 0

    def on_save_checkpoint(self, trainer: Trainer, agent: Any, checkpoint: dict[str, Any]) -> None:
        if self.has_listeners:
            checkpoint["metrics"] = {name: float(value) for name, value in trainer.callback_metrics.items()}
            checkpoint["validated_at"] = self._validated_at

    def on_load_checkpoint(self, trainer: Trainer, agent: Any, checkpoint: dict[str, Any]) -> None:
        self._metrics, self._validated_at = checkpoint.get("metrics", {}), checkpoint.get("validated_at", 0)

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        step, curve = trainer.global_step, self.curve
        # At each start TensorBoard drops what lies beyond the checkpoint's update, whatever a curve's axis is.
        curve.log_against_env_steps(0, step if curve.has_scores(step) else step - 1)
        if not step:
            self._warn_of_the_unseen(trainer, agent)
        elif curve.schedule.evaluates_at(step):
            if step > self._validated_at and (self.has_listeners or not curve.has_scores(step)):
                trainer.callback_metrics.update({name: torch.tensor(value) for name, value in self._metrics.items()})
                trainer.validating = True
                trainer.fit_loop.epoch_loop.val_loop.run()
                trainer.training = True
            self._play(trainer, agent)
        trainer.should_stop |= step == curve.schedule.last

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.val_check_batch = 1 if self.curve.schedule.evaluates_at(trainer.global_step) else math.inf

    def on_validation_epoch_end(self, trainer: Trainer, agent: Any) -> None:
        step = self._validated_at = trainer.global_step
        agent.log("step", float(step))  # Loggers take this for the axis of what was logged beside it.
        if trainer.is_global_zero and (encoder := agent.preprocessor.encoder):
            picture = keypoint_picture(encoder, self.curve.data.validation or self.curve.data.train)
            self.curve.logger.events.log_image("eval/keypoints", picture, step)
        self._play(trainer, agent)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in self.curve.scalars(step).items()})

    def _play(self, trainer: Trainer, agent: Agent) -> None:
        if self.rollouts and not self.curve.has_scores(step := trainer.global_step):
            with self.signals.at_once():
                self.curve.add(step, play(agent, self.rollouts, self.curve.schedule.settings.eval.video))

    def _warn_of_the_unseen(self, trainer: Trainer, agent: Agent) -> None:
        encoder = trainer.is_global_zero and agent.preprocessor.encoder
        if encoder and (unseen := find_unseen(encoder, self.curve.data.train)):
            write_bytes(path := self.curve.schedule.folder.path / "unseen.png", unseen.picture)
            self.curve.logger.events.log_image("eval/unseen", unseen.picture, 0)
            log.warning("%s It is boxed in %s.", unseen.describe(), path)
