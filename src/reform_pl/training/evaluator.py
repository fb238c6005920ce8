"""Validation losses and rollouts during training. They share no random numbers or state with it."""

import logging
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Callback, Trainer

from reform_pl.agents import Agent, Plan
from reform_pl.agents.losses import validation_losses
from reform_pl.data.module import TransitionsDataModule
from reform_pl.deploy.policy import Policy
from reform_pl.evaluation.figures import film, keypoint_picture, plan_picture
from reform_pl.evaluation.rollouts import Rollouts, describe_scores
from reform_pl.evaluation.unseen import find_unseen
from reform_pl.storage.files import write_bytes
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.job import Job
from reform_pl.training.loggers import Loggers
from reform_pl.training.schedule import Schedule
from reform_pl.utils.signals import StopSignals

log = logging.getLogger(__name__)


class Played(NamedTuple):
    scores: dict[str, Any]
    images: dict[str, bytes]  # By TensorBoard's tag.


def play(agent: Agent, rollouts: Rollouts, video: bool) -> Played:
    seed = agent.options.seed
    played = Played(rollouts.score(Policy(agent), seed), {})
    if video:
        played.images["eval/video"] = film(rollouts.simulator, Policy(agent), seed).gif()
    if isinstance(agent, Plan):
        played.images["eval/plan"] = plan_picture(agent, np.array(rollouts.trace))
    return played


class Curve:
    """A run's evaluations, in its folder and in TensorBoard."""

    def __init__(self, job: Job, data: TransitionsDataModule, logger: Loggers) -> None:
        self.schedule, self.data, self.logger, self.first_step = Schedule(job.settings), data, logger, job.first_step
        self.episodes = job.settings.eval.episodes if job.simulator else 0
        stored = self.schedule.folder.read_evaluations()
        self.scores = {step: scores for step, scores in stored.items() if step <= job.first_step}

    @property
    def is_owed(self) -> bool:
        """An evaluation follows its checkpoint, so one that was interrupted is simply done again at the next start."""
        is_done = self.episodes and self.scores.get(self.first_step, {}).get("episodes") == self.episodes
        return bool(self.first_step and self.schedule.evaluates_at(self.first_step) and not is_done)

    def validate(self, agent: Agent, step: int, logs: bool = True) -> dict[str, float]:
        losses = [
            validation_losses(agent, batch, index, step) for index, batch in enumerate(self.data.val_dataloader())
        ]
        names = losses[0] if losses else ()
        means = {name: torch.stack([one[name] for one in losses]).mean().item() for name in names}
        if logs:
            self.logger.log_metrics(means, step)
        if logs and (encoder := agent.preprocessor.encoder):
            picture = keypoint_picture(encoder, self.data.validation or self.data.train)
            self.logger.events.log_image("eval/keypoints", picture, step)
        return means

    def warn_of_the_unseen(self, agent: Agent) -> None:
        if (encoder := agent.preprocessor.encoder) and (unseen := find_unseen(encoder, self.data.train)):
            write_bytes(path := self.schedule.folder.path / "unseen.png", unseen.picture)
            self.logger.events.log_image("eval/unseen", unseen.picture, 0)
            log.warning("%s It is boxed in %s.", unseen.describe(), path)

    def scalars(self, step: int) -> dict[str, float]:
        return {f"eval/{key}": one for key, one in self.scores.get(step, {}).items() if isinstance(one, float)}

    def add(self, step: int, played: Played, whose: str = "") -> None:
        scores = self.scores[step] = played.scores
        if isinstance(self.data, FineTuningData) and step > self.schedule.offline:
            scores["env_steps"] = self.data.env_steps
        self.schedule.folder.write_evaluations(self.scores)
        online = f", after {scores['env_steps']:,} steps online" if "env_steps" in scores else ""
        log.info("Update %s%s%s: %s", f"{step:,}", whose, online, describe_scores(scores))
        self.log_against_env_steps(step if step > self.first_step else 0)
        self.logger.log_metrics(self.scalars(step), step)
        for tag, image in played.images.items():
            self.logger.events.log_image(tag, image, step)

    def log_against_env_steps(self, first: int = 0) -> None:
        for step, scores in sorted(self.scores.items()):
            if self.schedule.online.steps and step >= max(first, self.schedule.offline):
                scalars = {f"online/{key}": value for key, value in scores.items() if isinstance(value, float)}
                self.logger.log_metrics(scalars, scores.get("env_steps", 0))


class Evaluator(Callback):
    """Each evaluation is a validation to the user's callbacks, which find its scores in `callback_metrics`."""

    def __init__(self, curve: Curve, rollouts: Rollouts | None, signals: StopSignals, theirs: list[Callback]) -> None:
        self.curve, self.rollouts, self.signals, self.theirs = curve, rollouts, signals, theirs
        self._stored: dict[str, Any] = {}
        self._told = 0  # The last update whose evaluation their states have taken in.

    def on_save_checkpoint(self, trainer: Trainer, agent: Any, checkpoint: dict[str, Any]) -> None:
        if self.theirs:
            checkpoint["metrics"] = {name: float(value) for name, value in trainer.callback_metrics.items()}
            checkpoint["validated_at"] = self._told

    def on_load_checkpoint(self, trainer: Trainer, agent: Any, checkpoint: dict[str, Any]) -> None:
        self._stored, self._told = checkpoint.get("metrics", {}), checkpoint.get("validated_at", 0)

    def on_fit_start(self, trainer: Trainer, agent: Any) -> None:
        if self.curve.is_owed:
            agent.on_fit_start()  # Its stages are needed now, and Lightning calls it only after the callbacks.
            self._evaluate(agent, self.curve.first_step)
        else:  # At each start TensorBoard drops what lies beyond the checkpoint's update, whatever a curve's axis is.
            self.curve.log_against_env_steps()

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        if not self.curve.first_step:
            self.curve.warn_of_the_unseen(agent)
        if self.theirs and (step := self.curve.first_step) > self._told and self.curve.schedule.evaluates_at(step):
            self._tell(trainer, agent, self._stored | self.curve.validate(agent, step, logs=False))

    def on_train_batch_end(self, trainer: Trainer, agent: Any, *_: Any) -> None:
        if self.curve.schedule.evaluates_at(trainer.global_step):
            self._tell(trainer, agent, self._evaluate(agent, trainer.global_step))
            # A checkpoint cannot hold their wish to stop. From the earlier one they would come to it again.
            if self.theirs and not trainer.should_stop and not agent.stepper.skipped_in_a_row:
                trainer.save_checkpoint(self.curve.schedule.folder.checkpoint, weights_only=False)

    def on_train_end(self, trainer: Trainer, agent: Any) -> None:
        if not self.curve.schedule.evaluates_at(trainer.global_step):  # It was stopped early.
            self._evaluate(agent, trainer.global_step)

    def _evaluate(self, agent: Agent, step: int) -> dict[str, float]:
        with self.signals.at_once():
            losses = self.curve.validate(agent, step)
            if self.rollouts:
                self.curve.add(step, play(agent, self.rollouts, self.curve.schedule.settings.eval.video))
        return losses

    def _tell(self, trainer: Trainer, agent: Any, losses: dict[str, float]) -> None:
        metrics = losses | self.curve.scalars(trainer.global_step)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in metrics.items()})
        for hook in (
            "on_validation_start",
            "on_validation_epoch_start",
            "on_validation_epoch_end",
            "on_validation_end",
        ):
            for callback in self.theirs:
                getattr(callback, hook)(trainer, agent)
        self._told = trainer.global_step
