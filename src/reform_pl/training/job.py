"""One start of a run: its settings, what earlier starts have left, and its data."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from reform_pl.agents import Agent
from reform_pl.config.build import agent_class, agent_options
from reform_pl.config.settings import TrainSettings
from reform_pl.data.automatic import MOST_STEPS, choose_steps
from reform_pl.data.log_checks import Checks
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Spaces
from reform_pl.errors import UserError
from reform_pl.formats.opening import matching_paths
from reform_pl.logs.cameras import DEFAULT_SIZE
from reform_pl.online.practice import steps_practised
from reform_pl.online.schedule import Schedule
from reform_pl.runs.checkpoints import find_checkpoint, kept_checkpoint, read_checkpoint
from reform_pl.runs.folder import RunFolder
from reform_pl.suites import suite_for
from reform_pl.training.hardware import Hardware
from reform_pl.training.inputs import load_inputs, require_same_repairs
from reform_pl.training.warm_start import start_from
from reform_pl.vision.options import IMAGE_SIZE, IMPALA

log = logging.getLogger(__name__)


class Job:
    def __init__(self, settings: TrainSettings) -> None:
        assert settings.run_dir is not None and settings.steps is not None
        self.settings = settings
        self.folder = RunFolder(settings.run_dir)
        self._steps_by_data = settings.steps == "auto"
        self._settle_steps((self.folder.read_result() or {}).get("data") if self._steps_by_data else None)
        self.options = agent_options(settings)
        self.automatic = [f"algo.{key}" for key in settings.automatic if key in settings.algo.options]
        self.hardware = Hardware(settings.device)
        self.batch_size = self.hardware.share_of(settings.model.batch_size)
        self.suite = suite_for(settings.env, settings.task)
        self.suite.image_size = DEFAULT_SIZE if self.options["vision"] == IMPALA else (IMAGE_SIZE, IMAGE_SIZE)
        # Replaced by what the checkpoint says, if there is one.
        self.first_step = 0
        self.earlier: dict[str, Any] = {}
        self.kept: dict[str, Any] = {}
        self._legend: dict[str, Any] = {}

    def _settle_steps(self, data: dict[str, Any] | None) -> None:
        """Until the `data` has been described, `steps=auto` is the most that it can be. It never shortens a run."""
        if self._steps_by_data:
            steps = choose_steps(data["transitions"]) if data else MOST_STEPS
            if self.folder.config.exists() and self.folder.checkpoint.exists():
                begun = cast(int, self.folder.read_settings().steps)
                steps = begun if self.folder.has_practised else max(steps, begun)
            self.settings = self.settings.model_copy(update={"steps": steps})
        self.schedule = Schedule(cast(int, self.settings.steps), self.settings.online)

    def is_answered_by(self, result: dict[str, Any]) -> bool:
        stored = self.folder.read_settings()
        same_data = (stored.data.source, stored.data.path) == (self.settings.data.source, self.settings.data.path)
        asked, played = self.settings.eval.episodes, result["eval"]["episodes"]
        same_evaluation = asked in (0, played) or not (played or self.suite.simulator(self.settings.data))
        same_evaluation &= stored.env.observation_keys == self.settings.env.observation_keys
        done = (result["steps"], result.get("online_steps", 0))
        return done == (self.schedule.offline, self.settings.online.steps) and same_data and same_evaluation

    def check_data_file(self, result: dict[str, Any]) -> None:
        """A log that has grown since the run finished is other data, and is refused as such."""
        if self.settings.data.path and all(map(matching_paths, self.settings.data.paths)):
            self.earlier = result
            self.load_data(None)

    def read_checkpoint(self, earlier_result: dict[str, Any] | None) -> None:
        path = self.folder.path
        if not self.folder.checkpoint.exists():
            if earlier_result:
                raise UserError(f"{path} is finished and has lost its checkpoint. Use another run_dir.")
            return
        checkpoint = read_checkpoint(self.folder.checkpoint)
        self.first_step, self.earlier = checkpoint["global_step"], checkpoint["run"]
        self.kept = checkpoint.get("kept", {}) | {"backbone": checkpoint["hyper_parameters"].get("backbone")}
        self._legend = checkpoint["hyper_parameters"].get("legend", {})
        remedy, practised = "Raise it, or use another run_dir.", steps_practised(checkpoint)
        if practised > (asked := self.settings.online.steps):
            raise UserError(f"online.steps={asked} is less than the {practised} that {path} has played. {remedy}")
        if not practised and self.first_step > (asked := self.schedule.offline):
            raise UserError(f"steps={asked} is less than the {self.first_step} updates that {path} has made. {remedy}")
        log.info("Continuing %s from update %s.", path, f"{self.first_step:,}")

    def load_data(self, spaces: Spaces | None) -> tuple[TransitionsDataModule, dict[str, Any]]:
        training, validation, record = load_inputs(self.settings, self.suite, spaces, self.earlier.get("data", {}))
        if self.first_step:
            require_same_repairs(self.folder.path, training.legend, self._legend)
        if self.first_step and training.legend:  # It goes on acting, and so practising, as it began.
            training = replace(training, legend=replace(training.legend, limited=self._legend.get("limited", False)))
        self._settle_steps(record)
        return TransitionsDataModule(training, validation, batch_size=self.batch_size, seed=self.settings.seed), record

    def build_agent(self, data: Transitions) -> Agent:
        """This also settles the options that are `auto`, in the agent and in the settings."""
        settings, options = self.settings, self.options | self.kept
        if settings.automatic and self.first_step:
            begun = agent_options(self.folder.read_settings())
            options |= {key: begun[key] for key in settings.automatic}
        if settings.init and not self.first_step:  # It needs no hub either.
            begun = read_checkpoint(find_checkpoint(settings.init))["hyper_parameters"]
            if options["vision"] in ("auto", begun.get("vision", IMPALA)):
                options |= {"vision": begun.get("vision", IMPALA), "backbone": begun.get("backbone")}
        speed = {"compile": settings.compile, "cuda_graphs": settings.device.cuda_graphs}
        agent = agent_class(settings).from_data(data, **speed, **options)
        self.settings = settings.settled(agent.options.model_dump())
        if self.first_step and agent.stages():  # The checkpoint holds those that the agent acts with.
            agent.load_state_dict(read_checkpoint(self.folder.checkpoint)["state_dict"])
        if settings.init and not self.first_step:
            start_from(settings.init, agent, Checks(settings.data.skip_checks or ()))
        return agent

    def evaluates_at(self, step: int) -> bool:
        every = self.settings.eval.every
        return self.schedule.evaluates_at(step) or (every > 0 and step % every == 0)

    def files_at(self, step: int) -> list[Path]:
        """The checkpoints that are due. The last comes last, so that no run continues from beyond a missing copy."""
        checkpoint = self.settings.checkpoint
        if checkpoint.keep_every and step % checkpoint.keep_every == 0:
            return [kept_checkpoint(self.folder.path, step), self.folder.checkpoint]
        return [self.folder.checkpoint] if step % checkpoint.every == 0 or self.evaluates_at(step) else []

    def saves_at(self, step: int) -> bool:
        return bool(self.files_at(step))

    def pauses_after(self, step: int) -> bool:
        """Practice mixes its own steps into each batch."""
        return step >= self.schedule.offline or self.saves_at(step)
