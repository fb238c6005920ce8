"""A run's data: loaded, held to what the run began on, and split."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from reform_pl.config.build import agent_class
from reform_pl.config.settings import TrainSettings
from reform_pl.data.legend import Legend
from reform_pl.data.log_checks import Check
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Spaces
from reform_pl.errors import UserError
from reform_pl.suites.base import Dataset, Suite

log = logging.getLogger(__name__)

_STILL_OPENS = "This run still loads, evaluates and exports."


class Inputs(NamedTuple):
    training: Transitions
    validation: Transitions | None
    record: dict[str, Any]  # What checkpoints and the result note of the data.


def load_inputs(settings: TrainSettings, suite: Suite, spaces: Spaces | None, began_on: dict[str, Any]) -> Inputs:
    """`began_on` is an earlier start's record, or empty."""
    dataset = suite.load(settings.data, began_on)
    whole = dataset.transitions
    log.info("Data (%s): %s.", dataset.origin, whole.describe())
    if agent_class(settings).uses_rewards:
        whole.require_rewards(f"algo={settings.algo.name}")
    if spaces:
        dataset = replace(dataset, transitions=suite.fitted(whole, spaces, settings.data))
    record = dataset.record()
    if began_on and began_on["sha256"] != record["sha256"]:
        raise UserError(f"{settings.run_dir} {_other_data(dataset, began_on)}")
    training, validation = suite.split(dataset, settings.data)
    if len(training) < len(whole):
        log.info("Held out for validation: %d of the episodes.", whole.episodes - training.episodes)
    return Inputs(training, validation, began_on or record)


def require_same_repairs(run: Path, legend: Legend | None, stored: dict[str, Any]) -> None:
    """The weights were learned on values with the `stored` legend's angles and scales."""
    for key, check in (("angles", Check.ANGLES), ("parked", Check.PARKED_ENTRIES)):
        if legend and (getattr(legend, key) or None) != (stored.get(key) or None):
            raise UserError(
                f"{run} cannot be continued: its log now reads differently, in the check {check.key}. Give the "
                f"data.skip_checks that it began with, or train again in another run_dir. {_STILL_OPENS}"
            )


def _other_data(dataset: Dataset, began_on: dict[str, Any]) -> str:
    message = (
        f"began on other data ({began_on['source']}, {began_on['transitions']:,} transitions, another checksum). "
        "Restore data.path and its other data settings, or use another run_dir."
    )
    if dataset.may_be_read_differently(began_on):
        message += (
            "\nIf the log is the same, it now reads differently (see CHANGELOG.md), and the run cannot be continued. "
            + _STILL_OPENS
        )
    return message + (" Another MuJoCo or processor collects other data." if dataset.physics else "")
