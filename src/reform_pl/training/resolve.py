"""Filling in what the settings leave open, and finding mistakes before any slow work starts."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from reform_pl.config.cli import in_sweep, plain
from reform_pl.config.naming import default_run_dir, learning_overrides
from reform_pl.config.settings import TrainSettings
from reform_pl.errors import UserError
from reform_pl.suites import suite_for
from reform_pl.support.processes import available_cores

_OF_LOGS = {"episode_ids", "drop_episodes", "task", "mask", "repair_spikes", "unwrap_angles"}


def resolve_settings(config: DictConfig, sweep_overrides: list[str] | None = None) -> TrainSettings:
    """Settings in which `task`, `steps` and `run_dir` all have values.

    `sweep_overrides` makes them those of a sweep's job, where Hydra is not running it.
    """
    settings = TrainSettings.parse(plain(config))
    suite = suite_for(settings.env, settings.task)
    if settings.data.source == "collect" and not suite.can_collect:
        raise UserError(f"data.source=collect works for OGBench and Meta-World, not for env={settings.env.name}.")
    if not suite.reads_logs and (given := settings.data.model_dump(include=_OF_LOGS, exclude_defaults=True)):
        raise UserError(f"data.{min(given)} is for your own logs. env={settings.env.name} trains on all of its data.")
    env = settings.env.model_copy(update={"name": suite.run_name(settings.data)})
    filled: dict[str, Any] = {"env": env, "task": suite.task, "steps": settings.steps or _steps(env.steps, suite.task)}
    filled["command"] = _command()
    if settings.data.path:  # The run's config must lead to its data from any folder.
        paths = [path.absolute() for path in settings.data.paths]
        filled["data"] = settings.data.model_copy(update={"path": paths if len(paths) > 1 else paths[0]})
    if settings.init:
        filled["init"] = settings.init.absolute()
    if cores := _cores_for_this_job():
        filled["device"] = settings.device.model_copy(update={"threads": settings.device.threads or cores})
        filled["eval"] = settings.eval.model_copy(update={"envs": settings.eval.envs or cores})
    settings = settings.model_copy(update=filled)

    # The jobs of a sweep share its run_dir as their parent, unless it is a pattern such as out/${seed}.
    swept = in_sweep() or sweep_overrides is not None
    if settings.run_dir is None or (swept and not OmegaConf.is_interpolation(config, "run_dir")):
        overrides = sweep_overrides or (HydraConfig.get().overrides.task if HydraConfig.initialized() else [])
        run_dir = default_run_dir(settings.run_dir or Path("runs"), settings, overrides)
        settings = settings.model_copy(update={"run_dir": run_dir})
    return settings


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
