"""A job in a stack. It leaves the same files as under a Trainer."""

import copy
import io
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, redirect_stderr
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import move_data_to_device

from reform_pl.agents import Agent
from reform_pl.agents.stepping import updates_skipped
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import MOST_ENVS, Rollouts
from reform_pl.runs.code import plugins_of
from reform_pl.runs.settings import ADAM, TrainSettings
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.checkpointing import looks_every
from reform_pl.training.evaluator import Curve, Played, play
from reform_pl.training.fitting import Trained, keep_stages
from reform_pl.training.job import Job
from reform_pl.training.loggers import Loggers
from reform_pl.training.stacking.inputs import Feed
from reform_pl.training.stacking.state import RunState
from reform_pl.utils.threads import torch_threads

_OF_THE_TRAINER = ("on_", "configure_", "optimizer", "training_step", "setup", "teardown", "prepare_data", "backward")
_OF_THE_TRAINER += ("manual_backward", "log_scalars", "transfer_batch")  # type: ignore[assignment]


class CannotStack(Exception):
    """The job is to be trained by a Trainer instead."""


def why_alone(job: Job) -> str | None:
    """What keeps a job out of any stack."""
    agent, kind = job.agent, type(job.agent)
    if job.settings.online.steps:
        return "it fine-tunes online"
    if job.settings.callbacks or job.settings.trainer:
        return "its callbacks or flags need a Trainer"
    if job.settings.optimizer != ADAM or job.settings.scheduler:
        return "a stack knows only Adam, at a constant rate"
    if job.hardware.ranks > 1 or job.hardware.accelerator == "mps":
        return "stacks need one CPU process or one CUDA GPU"
    if len(agent.preprocessor.observation_shape) > 1:
        return "it learns from images"
    hooks = [name for name in dir(Agent) if name.startswith(_OF_THE_TRAINER) and not name.endswith("_checkpoint")]
    own = [name for name in hooks if getattr(kind, name) is not getattr(Agent, name)]
    return f"{kind.__name__} has its own {own[0]}, which only a Trainer calls" if own else None


class _NoTrainer:
    """With none at all, `self.global_step` would quietly be 0."""

    def __getattr__(self, name: str) -> Any:
        raise CannotStack(f"the agent reads the Trainer's {name}")


class Member:
    def __init__(self, job: Job) -> None:
        self.job, self.agent, self.step, self.data = job, job.agent, job.first_step, job.datamodule()
        self.data.agent, self.logger = job.agent, Loggers(job.settings, job.first_step)
        keep_stages(job)
        self.curve = Curve(job, self.data, self.logger)
        self.schedule = self.curve.schedule
        self.looks_every = looks_every(job.hardware.device, job.settings.log.every)
        self.playing: tuple[int, Future[Played]] | None = None
        self._started = time.monotonic() - job.earlier_seconds

    def set_up(self) -> None:
        """What a Trainer does before the first update."""
        agent, hardware = self.agent.to(self.job.hardware.device).train(), self.job.hardware
        for stage in agent.stages():
            stage.fit(self.data.train, self.data.validation, self.data.seed)
        agent.trainer = _NoTrainer()  # type: ignore[assignment]
        stored = read_checkpoint(self.schedule.folder.checkpoint)["optimizer_states"][0] if self.step else None
        self.run = RunState(agent, hardware.precision == "bf16", stored)
        self.feed = Feed(agent, self.data.train_dataloader())

    def next_pause(self, step: int) -> int:
        """The first update after `step` at which it joins in, logs, saves or evaluates."""
        if step < self.step:
            return self.step
        settings = self.job.settings
        periods = (settings.log.every, settings.eval.every, settings.checkpoint.every, settings.checkpoint.keep_every)
        return min(self.schedule.last, *((step // one + 1) * one for one in (*periods, self.looks_every) if one))

    @property
    def trained(self) -> Trained:
        skipped = updates_skipped(self.run.optimizer, self.step)
        return Trained(self.curve.scores, time.monotonic() - self._started, self.step, skipped)

    def checkpoint(self) -> dict[str, Any]:
        """In Lightning's format, and a copy, so that it can be written while training goes on."""
        counts = {"ready": self.step, "completed": self.step}
        batches = counts | {"started": self.step, "processed": self.step}
        loop = {
            "epoch_loop.state_dict": {"_batches_that_stepped": self.step},
            "epoch_loop.batch_progress": {"total": batches, "current": batches, "is_last_batch": False},
            "epoch_loop.manual_optimization.optim_step_progress": {"total": counts, "current": counts},
        }
        tensors = {"state_dict": self.agent.state_dict(), "optimizer_states": [self.run.optimizer.state_dict()]}
        checkpoint = {
            "epoch": 0,
            "global_step": self.step,
            "pytorch-lightning_version": lightning.__version__,
            **copy.deepcopy(move_data_to_device(tensors, "cpu")),
            "loops": {"fit_loop": loop},
            "callbacks": {},
            "lr_schedulers": [],
            "run": self.job.note(self.trained.seconds),
        }
        self.agent.on_save_checkpoint(checkpoint)
        return checkpoint

    def evaluate(self, submit: Callable[..., Future[Played]], cores: int) -> None:
        """The rollouts are played by another process, on these many cores."""
        with self.run.rounding():
            self.curve.validate(self.agent, self.step)
        if self.curve.episodes:
            torch.save(self.checkpoint() | {"optimizer_states": []}, content := io.BytesIO())
            self.playing = self.step, submit(_play, self.job.settings, content.getvalue(), self.job.simulator, cores)

    def take_scores(self) -> None:
        """Waits for the rollouts, and raises whatever they did."""
        if self.playing:
            (step, future), self.playing, settings = self.playing, None, self.job.settings
            self.curve.add(step, future.result(), f" of task {settings.task}, seed {settings.seed}")


def _play(run: TrainSettings, checkpoint: bytes, simulator: Simulator, cores: int) -> Played:
    plugins_of(run)
    agent, settings = Agent.from_checkpoint(torch.load(io.BytesIO(checkpoint), weights_only=True)), run.eval
    envs = settings.envs or (None if cores == 1 else min(2 * cores, MOST_ENVS))
    rollouts = Rollouts(simulator, settings.episodes, envs, cores)
    with closing(rollouts), torch_threads(1), redirect_stderr(io.StringIO()):  # Many progress bars would be a mess.
        return play(agent, rollouts, settings.video)
