"""A release may improve an `experiment`. A run that began under the old one keeps it, with the same command."""

import logging
from collections.abc import Iterator

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig

from reform_pl.config.cli import RELEASED_RECIPES
from reform_pl.config.settings import TrainSettings
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import FREE_DATA_KEYS, conflicts
from reform_pl.training.resolve import resolve_settings

log = logging.getLogger(__name__)


def as_begun(settings: TrainSettings) -> TrainSettings:
    """`settings`, unless their folder holds a run that the same command began with other ones."""
    assert settings.run_dir is not None
    folder = RunFolder(settings.run_dir)
    if not (folder.config.exists() and folder.checkpoint.exists()):
        return settings
    stored, practised = folder.read_settings(), folder.has_practised
    if not conflicts(stored, settings, practised=practised):
        return settings
    same_command = settings.command is not None and settings.command == stored.command
    for recipe in [_from_stored(stored, settings, practised)] if same_command else _released_recipes(settings):
        if not conflicts(stored, recipe, practised=practised):
            log.info("This run keeps the earlier recipe that it began with. Another run_dir gets today's.")
            return recipe
    return settings


def _from_stored(stored: TrainSettings, given: TrainSettings, practised: bool) -> TrainSettings:
    """What the run learns by as it is stored, and what may change between starts as it is given."""
    kept = {key: getattr(stored, key) for key in ("env", "task", "algo", "model", "seed")}
    kept["data"] = stored.data.model_copy(update={key: getattr(given.data, key) for key in FREE_DATA_KEYS})
    if not any(override.lstrip("+").startswith("steps=") for override in HydraConfig.get().overrides.task):
        kept["steps"] = stored.steps
    if practised:
        free = given.online.model_dump(include={"steps", "eval_every", "timeout"})
        kept["online"] = stored.online.model_copy(update=free)
    return given.model_copy(update=kept)


def _released_recipes(settings: TrainSettings) -> Iterator[TrainSettings]:
    """What this same command meant in releases whose runs did not note theirs."""
    if not HydraConfig.initialized() or not GlobalHydra.instance().is_initialized():
        return
    job = HydraConfig.get()
    others = [override for override in job.overrides.task if not override.startswith("experiment=")]
    for name in RELEASED_RECIPES:
        if name.startswith(f"experiment/earlier/{job.runtime.choices.get('experiment')}-"):
            config = hydra.compose(job.job.config_name, [name.replace("/", "=", 1), *others])
            yield resolve_settings(config).model_copy(update={"run_dir": settings.run_dir})
