"""dry_run=true for a sweep. Hydra would compose every job twice, which takes minutes for the paper's 720."""

import copy
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from reform_pl.runs.cli import has_own_configs, is_stacked, plain, swept_keys
from reform_pl.runs.resolve import Command, resolve_settings, resume_settings, with_its_source
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.command import describe_job
from reform_pl.training.sweep import LauncherSettings, stacks_of
from reform_pl.utils.errors import UserError


class ListJobs(Callback):
    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if not config.get("dry_run"):
            return
        try:
            lines = list(map(describe_job, jobs := list(_jobs(config))))
            if is_stacked(config.hydra):
                stacks = stacks_of(jobs, LauncherSettings.of(plain(config.hydra.launcher)))
                lines = [
                    "\n  ".join([f"Stack {number} of {len(stacks)}:", *(lines[place] for place in places)])
                    for number, places in enumerate(stacks, start=1)
                ]
        except (UserError, HydraException, OmegaConfBaseException):
            return  # The sweep's own jobs, dry too, then report the mistake in the usual way.
        print("\n".join(lines))
        sys.exit(0)


def _jobs(sweep: DictConfig) -> Iterator[TrainSettings]:
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    axes = [f"{key}={values}" for key, values in (sweep.hydra.sweeper.params or {}).items()]
    choices = {  # A key that is typed takes the place of the sweep's own.
        one.get_key_element(): [f"{one.get_key_element()}={value}" for value in one.sweep_string_iterator()]
        if one.is_sweep_override()
        else [str(one.input_line)]
        for one in parser.parse_overrides([*axes, *sweep.hydra.overrides.task])
    }

    swept = swept_keys([*axes, *sweep.hydra.overrides.task])

    @cache
    def composed(overrides: tuple[str, ...]) -> DictConfig:
        return hydra.compose(sweep.hydra.job.config_name, list(overrides))

    for job in map(list, product(*choices.values())):
        # These two make up most of a sweep, and no config depends on them.
        numbers = [override for override in job if override.startswith(("task=", "seed="))]
        config = copy.deepcopy(composed(tuple(override for override in job if override not in numbers)))
        for number in parser.parse_overrides(numbers):
            OmegaConf.update(config, number.key_or_group, number.value())
        command = replace(Command.of(config, (job, swept)), has_own_configs=has_own_configs(sweep.hydra))
        yield resume_settings(with_its_source(resolve_settings(config, command), command), command)
