"""A trained run, opened to be judged or shipped."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from reform_pl.agents import ActorCritic, Agent
from reform_pl.data.transitions import Transitions
from reform_pl.envs.matching import seeing_as_logged
from reform_pl.envs.registry import suite_for
from reform_pl.envs.simulator import Simulator
from reform_pl.runs.folder import RunFolder, find_checkpoint
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.storage.files import require_replaceable
from reform_pl.utils.errors import UserError
from reform_pl.utils.validation import Checked, Repeats


def agent_from(checkpoint: dict[str, Any], path: Path, candidates: int | None = None, **unstored: Any) -> Agent:
    """The agent, frozen for acting."""
    try:
        agent = Agent.from_checkpoint(checkpoint, **unstored).eval().requires_grad_(False)
    except (KeyError, TypeError, RuntimeError) as error:
        raise UserError(f"{path} does not hold a whole agent: {str(error).splitlines()[0]}") from error
    if candidates is not None and isinstance(agent, ActorCritic):
        agent.choose_among(_Acting.parse({"candidates": candidates}).candidates)
    elif candidates not in (None, 1):
        raise UserError(f"candidates={candidates} needs a critic to choose with, and {agent.kind()} has none.")
    return agent


class _Acting(Checked):
    candidates: Repeats


class StoredRun:
    def __init__(self, run: Path, plugin: str | None = None, candidates: int | None = None) -> None:
        """`run` is a run folder, or a checkpoint file from one or from a plain Trainer. `plugin` is a module to import
        first, for an agent that is defined outside this package."""
        try:
            importlib.import_module(plugin or __name__)
        except ImportError as error:
            raise UserError(f"plugin={plugin} cannot be imported: {error}") from error
        self.path = find_checkpoint(run)
        checkpoint = read_checkpoint(self.path)
        self.agent = agent_from(checkpoint, self.path, candidates)
        self._record = checkpoint.get("run", {})
        self.folder = RunFolder(self.path.parents[1] if self.path.parent.name == "checkpoints" else self.path.parent)
        self.horizon: int | None = (self._record.get("simulator") or {}).get("horizon")
        self.description: dict[str, Any] = {key: self._record.get(key) for key in ("env", "task", "algo")}
        self.description["steps"] = checkpoint["global_step"]
        self.description |= {"candidates": candidates} if candidates else {}

    @property
    def data_checksum(self) -> str | None:
        """None for a checkpoint from a plain Trainer."""
        return self._record.get("data", {}).get("sha256")

    def simulator(self, observation_keys: list[str] | None = None) -> Simulator | None:
        """Where it was evaluated. A user's dict of observations is matched by name, if the run did not do that."""
        if not self._record.get("simulator"):
            return None
        simulator, preprocessor = Simulator(**self._record["simulator"]), self.agent.preprocessor
        if not observation_keys and (simulator.sees or simulator.suite != "gymnasium"):
            return simulator
        log = (preprocessor.observation_shape, preprocessor.parts, self.agent.preprocessor.schema)
        return seeing_as_logged(simulator, simulator.spaces(), *log, observation_keys, "observation_keys")

    def output(self, asked: Path | None, default_name: str, is_earlier: Callable[[Path], bool]) -> Path:
        """Where to write: `asked`, which may be a folder, or else beside the run. It replaces only its like."""
        path = asked or self.folder.path
        if path.is_dir() or not path.suffix:
            path = path / default_name
        own = (self.path, self.folder.config, self.folder.result, self.folder.evaluations)
        if path.resolve() in [file.resolve() for file in own]:
            raise UserError(f"out={path} would overwrite a file of the run. Choose another name.")
        require_replaceable(path, is_earlier)
        return path

    def load_data(self, moved_to: Path | list[Path] | None = None) -> tuple[Transitions, Transitions | None]:
        """What the run trained on, and what it held out."""
        if not self.folder.config.exists() or not self._record:
            raise UserError(f"The run's data is needed, but {self.folder.config} is not there to say what it was.")
        settings = self.folder.read_settings()
        data = settings.data.model_copy(update={"path": moved_to}) if moved_to else settings.data
        module, is_function, _ = (data.reward or "").partition(":")
        if is_function and module not in sys.modules:  # A stored file never makes us import anything.
            raise UserError(f"The run's rewards come from {data.reward}. Allow importing it with plugin={module}.")
        suite = suite_for(settings.env, settings.task)
        dataset = suite.load(data, self._record["data"])
        if dataset.transitions.checksum() != self._record["data"]["sha256"]:
            cause = "This is not the data that the run trained on. Name that with data.path=FILE."
            raise UserError(cause + dataset.why_it_may_differ(self._record["data"]))
        return suite.split(dataset, data)
