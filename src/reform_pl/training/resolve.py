"""Filling in what the settings leave open, and finding mistakes before any slow work starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from reform_pl.config.cli import in_sweep, plain, swept_in_this_job
from reform_pl.config.naming import by_key, default_run_dir, free_among, learning_overrides
from reform_pl.config.settings import TrainSettings
from reform_pl.data.log_checks import Check
from reform_pl.errors import UserError
from reform_pl.runs.folder import RunFolder
from reform_pl.suites import suite_for
from reform_pl.support.processes import available_cores
from reform_pl.training.ignored import refuse_ignored

SweepJob = tuple[list[str], list[str]]  # Its overrides, and the keys that are swept.


@dataclass(frozen=True)
class Command:
    """How a job was asked for."""

    overrides: list[str]
    swept: list[str]  # The keys that have other values in other jobs.
    root: Path | None  # Under which its folder is named, unless the user has named that.

    @classmethod
    def of(cls, config: DictConfig, sweep_job: SweepJob | None = None) -> Self:
        typed = list(HydraConfig.get().overrides.task) if HydraConfig.initialized() else []
        overrides, swept = sweep_job or (typed, swept_in_this_job())
        given = TrainSettings.parse(plain(config)).run_dir
        if given is None or not (in_sweep() or sweep_job):
            return cls(overrides, swept, None if given else Path("runs"))
        # The jobs of a sweep share its run_dir as their parent, unless it is a pattern such as out/${seed}.
        if not OmegaConf.is_interpolation(config, "run_dir"):
            return cls(overrides, swept, given)
        pattern = cast(dict[str, Any], OmegaConf.to_container(config))["run_dir"]
        if "${hydra:" not in pattern and (lost := [key for key in free_among(swept) if f"${{{key}" not in pattern]):
            raise UserError(
                f"The jobs of each {lost[0]} would share a folder and a result. Put ${{{lost[0]}}} in run_dir."
            )
        return cls(overrides, swept, None)

    def run_dir(self, settings: TrainSettings, more: Sequence[str] = ()) -> Path:
        assert self.root is not None
        return default_run_dir(self.root, settings, [*self.overrides, *more], self.swept)


def resolve_settings(config: DictConfig, sweep_job: SweepJob | None = None) -> TrainSettings:
    """Settings in which `task`, `steps` and `run_dir` all have values. `sweep_job` is one that Hydra is not running."""
    settings = TrainSettings.parse(plain(config))
    suite = suite_for(settings.env, settings.task)
    if settings.data.source == "collect" and not suite.can_collect:
        raise UserError(f"data.source=collect works for OGBench and Meta-World, not for env={settings.env.name}.")
    env = settings.env.model_copy(update={"name": suite.run_name(settings.data)})
    filled: dict[str, Any] = {"env": env, "task": suite.task, "steps": settings.steps or _steps(env.steps, suite.task)}
    filled["command"] = _command()
    if settings.data.path:  # The run's config must lead to its data from any folder.
        paths = [path.absolute() for path in settings.data.paths]
        filled["data"] = settings.data.model_copy(update={"path": paths if len(paths) > 1 else paths[0]})
    if settings.data.message_types:
        types = [path.absolute() for path in settings.data.message_types]
        filled["data"] = filled.get("data", settings.data).model_copy(update={"message_types": types})
    if settings.online.steps and "skip_checks" in suite.data_keys:  # Practice may find rewards that the log lacks.
        skipped = sorted({*(settings.data.skip_checks or ()), Check.CONSTANT_REWARDS.key})
        filled["data"] = filled.get("data", settings.data).model_copy(update={"skip_checks": skipped})
    if settings.init:
        filled["init"] = settings.init.absolute()
    if cores := _cores_for_this_job():
        filled["device"] = settings.device.model_copy(update={"threads": settings.device.threads or cores})
        filled["eval"] = settings.eval.model_copy(update={"envs": settings.eval.envs or cores})
    settings = settings.model_copy(update=filled)

    command = Command.of(config, sweep_job)
    run_dir = command.run_dir(settings) if command.root else cast(Path, settings.run_dir)
    if not RunFolder(run_dir).has_trained:  # Else the run's own settings are the measure.
        refuse_ignored(settings, suite, by_key(command.overrides))
    return settings.model_copy(update={"run_dir": run_dir})


def _command() -> list[str] | None:
    """If it names one of our experiments and no config of the user's, whose edits must not be passed over."""
    job = HydraConfig.get() if HydraConfig.initialized() else None
    if (
        not job
        or job.job.config_name != "train"
        or any(one.provider == "command-line" for one in job.runtime.config_sources)
    ):
        return None
    return learning_overrides(job.overrides.task) if job.runtime.choices.get("experiment") else None


def _cores_for_this_job() -> int | None:
    """A job's share of the machine, where a launcher runs several at a time."""
    launcher = HydraConfig.get().launcher if in_sweep() else {}
    if "n_jobs" in launcher:
        jobs = launcher["n_jobs"]  # joblib reads -1 as all cores, -2 as all but one.
        return max(1, available_cores() // (jobs if jobs > 0 else max(1, available_cores() + 1 + jobs)))
    if "cpus_per_task" in launcher:
        return launcher["cpus_per_task"] or 1
    return None


def _steps(published: int | list[int], task: int) -> int:
    if isinstance(published, int):
        return published
    if task > len(published):
        raise UserError(f"env.steps lists no count for task {task}. Give steps=...")
    return published[task - 1]
