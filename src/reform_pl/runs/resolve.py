"""From a command to a run's settings, resolved once: its defaults, its folder, and what a stored run keeps."""

import hashlib
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from reform_pl.data.log_checks import Check
from reform_pl.envs.published import PublishedSuite
from reform_pl.envs.registry import Suite, suite_for
from reform_pl.envs.settings import Task
from reform_pl.runs.cli import has_own_configs, in_sweep, plain, swept_in_this_job
from reform_pl.runs.folder import RunFolder, find_checkpoint
from reform_pl.runs.identity import FREE_DATA_KEYS, conflicts, flattened, identity
from reform_pl.runs.naming import by_key, default_run_dir, free_among, is_free, learning_overrides
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage.download import is_offline
from reform_pl.utils.errors import UserError
from reform_pl.utils.processes import available_cores

log = logging.getLogger(__name__)

# They say how to fetch data if any must be fetched, and so change no result.
_HOW_TO_FETCH = {"dir", "workers", "url", "timeout", "retries"}
_OF_COLLECTING = {"source", "episodes", "fallback_episodes", "seed"}
_OF_A_SIMULATOR = ("env.options", "env.observation_keys", "eval.video")


@dataclass(frozen=True)
class Command:
    """How a job was asked for."""

    overrides: list[str]
    swept: list[str] | None  # The keys that have other values in other jobs, if this is a sweep.
    root: Path | None  # Under which its folder is named, unless the user has named that.
    has_own_configs: bool  # Of the user's, through -cd, -cn, -cp or hydra.searchpath.

    @classmethod
    def of(cls, config: DictConfig, listed: tuple[list[str], list[str]] | None = None) -> Self:
        """`listed` are the overrides and the swept keys of a job that Hydra is not running."""
        job = HydraConfig.get() if HydraConfig.initialized() else None
        overrides, swept = listed or (list(job.overrides.task) if job else [], swept_in_this_job())
        is_own = not job or has_own_configs(job)
        given = TrainSettings.parse(plain(config)).run_dir
        if given is None or not (in_sweep() or listed):
            return cls(overrides, swept, None if given else Path("runs"), is_own)
        # The jobs of a sweep share its run_dir as their parent, unless it is a pattern such as out/${seed}.
        if not OmegaConf.is_interpolation(config, "run_dir"):
            return cls(overrides, swept, given, is_own)
        pattern = cast(dict[str, Any], OmegaConf.to_container(config))["run_dir"]
        if "${hydra:" not in pattern and (
            lost := [key for key in free_among(swept or ()) if f"${{{key}" not in pattern]
        ):
            raise UserError(
                f"The jobs of each {lost[0]} would share a folder and a result. Put ${{{lost[0]}}} in run_dir."
            )
        return cls(overrides, swept, None, is_own)

    def run_dir(self, settings: TrainSettings, more: Sequence[str] = ()) -> Path:
        assert self.root is not None
        return default_run_dir(self.root, settings, [*self.overrides, *more], self.swept)


def resolve_settings(config: DictConfig, command: Command | None = None) -> TrainSettings:
    """Settings in which `task`, `steps` and `run_dir` all have values."""
    settings, command = TrainSettings.parse(plain(config)), command or Command.of(config)
    suite, data = suite_for(settings.env, settings.task), settings.data
    if data.source == "collect" and not suite.can_collect:
        raise UserError(
            f"data.source=collect works for OGBench, OCBench and Meta-World, not for env={settings.env.name}."
        )
    env = settings.env.model_copy(update={"name": suite.run_name(data)})
    filled: dict[str, Any] = {"env": env, "task": suite.task, "steps": settings.steps or _steps(env.steps, suite.task)}
    # The run's config must lead to its files from any folder.
    paths, types = ([path.absolute() for path in some or ()] for some in (data.paths, data.message_types))
    data = data.model_copy(
        update={"path": paths[0] if len(paths) == 1 else paths or None, "message_types": types or None}
    )
    if settings.online.steps and "skip_checks" in suite.data_keys:  # Fine-tuning may find rewards that the log lacks.
        data = data.model_copy(update={"skip_checks": sorted({*(data.skip_checks or ()), Check.CONSTANT_REWARDS.key})})
    filled |= {"data": data, "init": settings.init and settings.init.absolute(), "init_digest": _digest(settings.init)}
    if cores := _cores_for_this_job():
        filled["device"] = settings.device.model_copy(update={"threads": settings.device.threads or cores})
        filled["eval"] = settings.eval.model_copy(update={"envs": settings.eval.envs or cores})
    filled["from_data"] = [f"algo.{key}" for key in settings.automatic if key in settings.algo.options]
    settings = settings.model_copy(update=filled | {"command": learning_overrides(command.overrides)})
    run_dir = command.run_dir(settings) if command.root else cast(Path, settings.run_dir)
    settings = settings.model_copy(update={"run_dir": run_dir})
    if not _continues(settings):  # Else the run's own settings are the measure.
        refuse_ignored(settings, suite, by_key(command.overrides))
    return settings


def _continues(settings: TrainSettings) -> bool:
    """Whether its folder holds a run that the command goes on with, rather than describes anew.

    One that has saved nothing yet gives way to a command that makes all the choices that its own did.
    """
    folder = RunFolder.of(settings)
    if folder.has_trained or not folder.config.exists():
        return folder.has_trained
    chosen = by_key(folder.read_settings().command or ()).keys() & {"experiment", "env", "algo", "model"}
    return not settings.command or not chosen <= by_key(settings.command).keys()


def _digest(init: Path | None) -> str | None:
    """None if it is missing. A run that has begun no longer needs it, and a new one says so."""
    with suppress(UserError, OSError):
        return hashlib.sha256(find_checkpoint(init).read_bytes()).hexdigest()[:8] if init else None
    return None


def _cores_for_this_job() -> int | None:
    """A job's share of the machine, where a launcher runs several at a time."""
    launcher = HydraConfig.get().launcher if in_sweep() else {}
    if "n_jobs" in launcher:
        jobs = launcher["n_jobs"]  # joblib reads -1 as all cores, -2 as all but one.
        return max(1, available_cores() // (jobs if jobs > 0 else max(1, available_cores() + 1 + jobs)))
    if "cpus_per_task" in launcher:
        return launcher["cpus_per_task"] or 1
    return None


def _steps(published: int | list[int], task: Task) -> int:
    if isinstance(published, int):
        return published
    if task == "goals":
        return max(published)
    if task > len(published):
        raise UserError(f"env.steps lists no count for task {task}. Give steps=...")
    return published[task - 1]


def with_its_source(settings: TrainSettings, command: Command) -> TrainSettings:
    """If `data.source=auto` comes to collecting, the settings and folder are those that ask for just that."""
    suite, data = suite_for(settings.env, settings.task), settings.data
    if not isinstance(suite, PublishedSuite) or data.source != "auto" or data.path or command.root is None:
        return settings
    if RunFolder.of(settings).has_trained:
        return settings
    episodes = data.episodes or data.fallback_episodes
    overrides = ["data.source=collect", *([f"data.episodes={episodes}"] if episodes else [])]
    apart = command.run_dir(settings, overrides)
    is_likely = (apart.exists() or (is_offline() and suite.has_experts)) and not suite.official_path(data).exists()
    if not (is_likely if settings.dry_run else suite.must_collect(data)):
        return settings
    data = data.model_copy(update={"source": "collect", "episodes": episodes})
    return settings.model_copy(update={"data": data, "run_dir": apart})


def refuse_ignored(settings: TrainSettings, suite: Suite, typed: Collection[str]) -> None:
    """`typed` are the keys on the command line. A recipe may name ways to get data that another env has no use for."""
    data, env = settings.data, settings.env
    changed = data.model_dump(exclude_defaults=True, exclude={"columns", *_OF_COLLECTING})
    given = {*changed, *(key.split(".")[1] for key in typed if key.startswith("data."))}
    given = {key for key in given if getattr(data, key) not in (None, "auto")} - {"columns"} - _HOW_TO_FETCH
    given |= {"columns"} if any(data.columns.values()) else set()
    collects = suite.can_collect and not data.path and data.source != "official"
    unused = given - suite.data_keys - (_OF_COLLECTING if collects else {"source"} if suite.has_official else set())
    if data.source == "collect" or not suite.has_official:
        unused |= given & {"fallback_episodes"}
    if unused - _OF_COLLECTING:
        raise UserError(
            f"data.{min(unused - _OF_COLLECTING)} is for your own logs (env=custom). env={env.name} would ignore it, "
            "so remove it."
        )
    if unused:
        raise UserError(f"data.{min(unused)} is for data that is downloaded or collected, and would be ignored here.")

    if settings.task == "goals" and data.reward:
        raise UserError("task=goals makes its own rewards, so data.reward would be ignored. Remove it.")
    has_simulator = env.suite != "custom" or env.id
    values = (env.options, env.observation_keys, settings.eval.video)
    for key in (key for key, value in zip(_OF_A_SIMULATOR, values, strict=True) if value and not has_simulator):
        raise UserError(f"{key} needs an environment to play in. Give env.id=ID, or remove it.")
    model, algo = settings.model.model_dump(mode="json"), settings.algo.options
    for key in (key for key in algo if f"model.{key}" in typed and algo[key] != model.get(key)):
        raise UserError(
            f"algo={settings.algo.name} has its own {key}, so model.{key} would be ignored. Set algo.{key}."
        )
    if "env.raw_units" in typed and settings.model.name == "cpu":
        raise UserError("model=cpu would ignore env.raw_units. Set model.standardize_observations in its place.")


def resume_settings(given: TrainSettings, command: Command) -> TrainSettings:
    """What the run learns by as it is stored, and what may change between starts as it is given.

    Only what the user has said can conflict with it: the keys on the command line, or all of them if the command names
    another experiment or configs of the user's own, whose edits must not be passed over.
    """
    folder, typed = RunFolder.of(given), by_key(command.overrides)
    if not (folder.config.exists() and _continues(given)):
        return given
    stored, fine_tuned = folder.read_settings(), folder.has_fine_tuned
    experiment = by_key(stored.command or ()).get("experiment")
    if command.has_own_configs or typed.get("experiment", experiment) != experiment:
        return given.model_copy(update={"init_digest": stored.init_digest}) if given.init == stored.init else given
    folder.check_continues(given, typed)

    said = {key for key in FREE_DATA_KEYS if f"data.{key}" in typed or (key == "path" and given.data.path)}
    said |= {"skip_checks"} if set(given.data.skip_checks or ()) > set(stored.data.skip_checks or ()) else set()
    said |= {"source", "path"} if said & {"source", "path"} else set()
    kept = {key: value for key, value in stored if not is_free(key) and key != "online"}
    kept["from_data"] = given.from_data if stored.from_data is None else stored.from_data
    kept["data"] = stored.data.model_copy(update={key: getattr(given.data, key) for key in said})
    if "env.observation_keys" in typed:
        kept["env"] = stored.env.model_copy(update={"observation_keys": given.env.observation_keys})
    if fine_tuned or not folder.has_trained:
        changed = {key: value for key, value in given.online if f"online.{key}" in typed}
        kept["online"] = stored.online.model_copy(update=changed)
    compared = [*identity(stored).keys() & dict(flattened(given.dump())), "env", "algo", "model", *stored.online.method]
    if differences := conflicts(stored, given, fine_tuned, [*compared, "data", "init", "optimizer", "scheduler"]):
        message = "This run keeps the settings that it began with. Another run_dir gets the command's."
        log.warning("%s", "\n  ".join([message, *differences[:5]]))
    if (differences or fine_tuned or not folder.has_trained) and "steps" not in typed:
        kept["steps"] = stored.steps
    return given.model_copy(update=kept)
