"""A job in a stack. It leaves the same files as it would alone."""

import copy
import io
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, redirect_stderr

import torch
from lightning import LightningModule

from reform_pl.agents import Agent
from reform_pl.agents.tracing import form_of, trace, without_a_trainer
from reform_pl.data.module import TransitionsDataModule
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import MOST_ENVS, Rollouts
from reform_pl.runs.code import plugins_of
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.settings import ADAM, TrainSettings
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.evaluator import Curve, EvalOutput, play
from reform_pl.training.fitting import Trained, keep_stages
from reform_pl.training.job import Job
from reform_pl.training.loggers import Loggers
from reform_pl.utils.streams import StepStream
from reform_pl.utils.threads import torch_threads

# All that Lightning could call on an agent, but for what a stack calls on each of its own.
_HOOKS = {*dir(LightningModule), "log_scalars"} - {*dir(torch.nn.Module()), "on_save_checkpoint", "on_load_checkpoint"}


def why_alone(job: Job) -> str | None:
    """What keeps a job out of any stack."""
    agent, kind = job.agent, type(job.agent)
    if job.settings.online.steps:
        return "it fine-tunes online"
    if job.settings.callbacks or job.settings.trainer:
        return "its callbacks or flags need a Trainer of their own"
    if job.settings.optimizer != ADAM or job.settings.scheduler:
        return "a stack knows only Adam, at a constant rate"
    if job.hardware.ranks > 1 or job.hardware.accelerator == "mps":
        return "stacks need one CPU process or one CUDA GPU"
    if len(agent.preprocessor.observation_shape) > 1:
        return "it learns from images"
    own = {name for base in kind.__mro__ if base not in Agent.__mro__ for name in vars(base)}
    own |= {name for name, value in vars(agent).items() if callable(value)}
    hooks = sorted(name for name in own & _HOOKS if not name.startswith("__"))
    return f"{kind.__name__} has its own {hooks[0]}, which a stack would not call" if hooks else None


class StackedRun:
    """An agent and its batches, on their device. Runs can share an update if their `signature` is the same."""

    step = 0

    def __init__(self, agent: Agent, data: TransitionsDataModule) -> None:
        self.agent, self.data, data.agent = agent, data, agent

    def set_up(self) -> None:
        agent = self.agent
        self.batches, self.stream = self.data.train_dataloader(), StepStream(agent.options.seed, "draws", agent.device)
        with without_a_trainer(probe := copy.deepcopy(agent)):  # Drawing may change an agent.
            inputs = probe.with_draws(next(iter(self.batches)), self.stream.at(0), 0)
        self.form, (digest, nbytes) = form_of(inputs), trace(probe, *inputs)
        self.signature = digest, agent.options.model_dump(exclude={"seed"}), agent.clipped_alone
        # A weight has a gradient twice over, and two moments.
        self.nbytes = nbytes + 5 * sum(weight.nbytes for weight in agent.parameters())

    def log(self, scalars: dict[str, float], step: int) -> None:
        """A run has loggers."""


class Member(StackedRun):
    def __init__(self, job: Job) -> None:
        super().__init__(job.agent, job.datamodule())
        self.job, self.step, self.logger = job, job.first_step, Loggers(job.settings, job.first_step)
        self.curve = Curve(job, self.data, self.logger)
        self.schedule, self.folder = self.curve.schedule, self.curve.schedule.folder
        self.playing: tuple[int, Future[EvalOutput]] | None = None
        self.error: Exception | None = None
        self.skipped = 0
        self._started = time.monotonic() - job.earlier_seconds

    def set_up(self) -> None:
        keep_stages(self.job)
        for stage in self.agent.to(self.job.hardware.device).train().stages():
            stage.fit(self.data.train, self.data.validation, self.data.seed, self.agent.device)
        super().set_up()

    def log(self, scalars: dict[str, float], step: int) -> None:
        with self.failing_alone():
            self.logger.log_metrics(scalars, step)

    @property
    def trained(self) -> Trained:
        return Trained(self.curve.scores, time.monotonic() - self._started, self.step, self.skipped)

    @contextmanager
    def failing_alone(self) -> Iterator[None]:
        """An error in the block ends this run, and no other."""
        try:
            yield
        except Exception as error:
            self.error = self.error or error

    def evaluate(self, submit: Callable[..., Future[EvalOutput]], cores: int) -> None:
        """Another process plays the rollouts, on these many cores, with the weights of the run's checkpoint."""
        batches = enumerate(self.data.val_dataloader())
        if losses := [self.agent.validation_losses(batch, index, self.step) for index, batch in batches]:
            means = {name: torch.stack([one[name] for one in losses]).mean().item() for name in losses[0]}
            self.logger.log_metrics(means, self.step)
        if self.curve.episodes:
            self.playing = self.step, submit(_play, self.job.settings, self.job.simulator, cores)

    def take_scores(self) -> None:
        """Waits for the rollouts, and raises whatever they did."""
        if self.playing:
            (step, future), self.playing, settings = self.playing, None, self.job.settings
            self.curve.add(step, future.result(), f" of task {settings.task}, seed {settings.seed}")


def _play(run: TrainSettings, simulator: Simulator, cores: int) -> EvalOutput:
    plugins_of(run)
    agent, settings = Agent.from_checkpoint(read_checkpoint(RunFolder.of(run).checkpoint)), run.eval
    envs = settings.envs or (None if cores == 1 else min(2 * cores, MOST_ENVS))
    rollouts = Rollouts(simulator, settings.episodes, envs, cores)
    with closing(rollouts), torch_threads(1), redirect_stderr(io.StringIO()):  # Many progress bars would be a mess.
        return play(agent, rollouts, settings.video)
