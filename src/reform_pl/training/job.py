"""The work of one start of a run: load the data, train, and write the result."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from lightning import Callback

from reform_pl.config.build import agent_class, agent_options
from reform_pl.config.settings import TrainSettings
from reform_pl.data.chunks import choose_chunk
from reform_pl.data.module import TransitionsDataModule
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.errors import UserError
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.formats.opening import matching_paths
from reform_pl.runs.checkpoints import read_checkpoint
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import identity, learning_settings
from reform_pl.runs.results import NOT_EVALUATED, provenance
from reform_pl.suites import suite_for
from reform_pl.support.signals import StopSignals
from reform_pl.training.evaluator import Evaluator
from reform_pl.training.forecast import PAPER_WIDTH, forecast_cpu_time
from reform_pl.training.hardware import Hardware
from reform_pl.training.inputs import load_inputs
from reform_pl.training.keeper import Keeper
from reform_pl.training.monitoring import EventsLogger, Progress
from reform_pl.training.ranks import other_ranks

log = logging.getLogger(__name__)


class Job:
    def __init__(self, settings: TrainSettings) -> None:
        assert settings.run_dir is not None and settings.steps is not None
        self.settings = settings
        self.steps = settings.steps
        self.folder = RunFolder(settings.run_dir)
        self.options = agent_options(settings)
        self.automatic = ["algo.chunk"] if settings.chunks_by_data else []
        self.hardware = Hardware(settings.device)
        self.batch_size = self.hardware.share_of(settings.model.batch_size)
        self.suite = suite_for(settings.env, settings.task)
        # Replaced by what the checkpoint says, if there is one.
        self.first_step = 0
        self.earlier: dict[str, Any] = {}

    def is_answered_by(self, result: dict[str, Any]) -> bool:
        stored = self.folder.read_settings()
        same_data = (stored.data.source, stored.data.path) == (self.settings.data.source, self.settings.data.path)
        same_evaluation = self.settings.eval.episodes in (0, stored.eval.episodes)
        return result["steps"] == self.steps and same_data and same_evaluation

    def check_data_file(self, result: dict[str, Any]) -> None:
        """A log that has grown since the run finished is other data, and is refused as such."""
        if self.settings.data.path and matching_paths(self.settings.data.path):
            self.earlier = result
            self.load_data(None)

    def complete(self, earlier_result: dict[str, Any] | None) -> dict[str, Any]:
        settings = self.settings
        self.read_checkpoint(earlier_result)
        simulator = self.suite.simulator(settings.data)
        spaces = self._spaces(simulator and replace(simulator, renders=settings.eval.video))
        physics = simulator.physics() if simulator else None
        if spaces:
            self._forecast(spaces.observation_shape, len(spaces.action_low))
        data, described = self.load_data(spaces)
        if not spaces:
            self._forecast(data.train.observation_shape, data.train.action_dim)

        settings = self._settle_chunk(data)

        self.folder.result.unlink(missing_ok=True)
        self.folder.write_settings(settings)
        rollouts = None
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, self.hardware.cores())
        record = {"env": settings.env.name, "task": settings.task, "algo": settings.algo.name, "data": described}
        with other_ranks(self.hardware.ranks, _prepare_rank, settings, spaces, described):
            scores, seconds = self.fit(data, rollouts, record | {"simulator": simulator and simulator.dump()})
            # Before the ranks part, which can hang.
            self._write_result(record | {"physics": physics}, scores, seconds)
        return self.folder.read_result() or {}

    def _write_result(self, record: dict[str, Any], scores: dict[int, dict[str, Any]], seconds: float) -> None:
        self.folder.write_result(
            record
            | {
                "seed": self.settings.seed,
                "steps": self.steps,
                "eval": scores.get(self.steps, NOT_EVALUATED),
                "curve": [
                    {"step": step} | {key: value for key, value in entry.items() if key != "returns"}
                    for step, entry in sorted(scores.items())
                ],
                "settings": learning_settings(self.settings),
                **({"automatic": self.automatic} if self.automatic else {}),
                "device": self.hardware.accelerator,
                "wall_seconds": round(seconds, 1),
                **provenance(),
            }
        )

    def read_checkpoint(self, earlier_result: dict[str, Any] | None) -> None:
        if not self.folder.checkpoint.exists():
            if earlier_result:
                raise UserError(f"{self.folder.path} is finished and has lost its checkpoint. Use another run_dir.")
            return
        checkpoint = read_checkpoint(self.folder.checkpoint)
        self.first_step, self.earlier = checkpoint["global_step"], checkpoint["run"]
        if self.first_step > self.steps:
            raise UserError(
                f"steps={self.steps} is less than the {self.first_step} updates that {self.folder.path} has made. "
                "Raise it, or use another run_dir."
            )
        log.info("Continuing %s from update %s.", self.folder.path, f"{self.first_step:,}")

    def _settle_chunk(self, data: TransitionsDataModule) -> TrainSettings:
        if self.settings.chunks_by_data:
            begun = agent_options(self.folder.read_settings())["chunk"] if self.first_step else None
            self.settings = self.settings.with_chunk(begun or choose_chunk(data.train))
            self.options = agent_options(self.settings)
        return self.settings

    def _spaces(self, simulator: Simulator | None) -> Spaces | None:
        """Making the environment now finds its faults before training, not after."""
        try:
            return simulator.spaces() if simulator else None
        except UserError:
            if self.settings.eval.episodes or self.settings.env.suite == "custom":
                raise
            return None  # A benchmark's data can be trained on without its simulator.

    def _forecast(self, observation_shape: tuple[int, ...], action_dim: int) -> None:
        updates = self.steps - self.first_step
        if updates and self.hardware.accelerator == "cpu" and max(self.options["hidden_dims"]) >= PAPER_WIDTH:
            options: dict[str, Any] = self.options | ({"chunk": 1} if self.settings.chunks_by_data else {})
            stand_in = agent_class(self.settings)(observation_shape, action_dim, **options)
            forecast_cpu_time(stand_in, self.settings.model.batch_size, updates)

    def load_data(self, spaces: Spaces | None) -> tuple[TransitionsDataModule, dict[str, Any]]:
        training, validation, record = load_inputs(self.settings, self.suite, spaces, self.earlier.get("data", {}))
        return TransitionsDataModule(training, validation, batch_size=self.batch_size, seed=self.settings.seed), record

    def _evaluates_at(self, step: int) -> bool:
        every = self.settings.eval.every
        return step == self.steps or (every > 0 and step % every == 0)

    def _saves_at(self, step: int) -> bool:
        return step % self.settings.checkpoint.every == 0 or self._evaluates_at(step)

    def fit(
        self, data: TransitionsDataModule, rollouts: Rollouts | None, record: dict[str, Any], *, leads: bool = True
    ) -> tuple[dict[int, dict[str, Any]], float]:
        """Train to the last step. Returns the scores by step, and the run's wall time in seconds."""
        settings, folder = self.settings, self.folder
        speed = {"compile": settings.compile, "cuda_graphs": settings.device.cuda_graphs}
        agent = agent_class(settings).from_data(data.train, **speed, **self.options)
        logger = EventsLogger(folder.path, self.first_step)
        with ExitStack() as stack:
            signals = stack.enter_context(StopSignals())
            if rollouts:
                stack.enter_context(closing(rollouts))
            stack.callback(logger.finalize, "stopped")
            keeper = Keeper(folder.checkpoint, self._saves_at, signals, record, self.earlier.get("seconds", 0))
            evaluator = Evaluator(
                folder, data, rollouts, self._evaluates_at, signals, self.first_step, settings.eval.video
            )
            if leads and not self.first_step:
                logger.describe_run(identity(settings), ("eval/success", "eval/return_mean"))
            progress = Progress(settings.log.every, self._saves_at)
            callbacks: list[Callback] = [progress, keeper, evaluator] if leads else [keeper]
            trainer = self.hardware.trainer(self.steps, callbacks, logger, settings.log.every)
            trainer.fit(agent, datamodule=data, ckpt_path=folder.checkpoint if self.first_step else None)
        return evaluator.scores, keeper.seconds


def _prepare_rank(
    rank: int, settings: TrainSettings, spaces: Spaces | None, described: dict[str, Any]
) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = Job(settings)
    job.read_checkpoint(None)
    job.earlier = {"data": described}
    data, _ = job.load_data(spaces)

    def follow() -> None:
        with job.hardware.configured(rank):
            job.fit(data, None, {}, leads=False)

    return follow
