"""A run's data: loaded, held to what the run began on, and split."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

from reform_pl.config.build import agent_class
from reform_pl.config.settings import TrainSettings
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Spaces
from reform_pl.errors import UserError
from reform_pl.suites.base import Dataset, Suite

log = logging.getLogger(__name__)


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


def _other_data(dataset: Dataset, began_on: dict[str, Any]) -> str:
    message = (
        f"began on other data ({began_on['source']}, {began_on['transitions']:,} transitions, another checksum). "
        "Restore data.source and data.path, or use another run_dir."
    )
    if dataset.may_be_read_differently(began_on):
        message += (
            "\nIf the log is the same, its reading has been corrected since the run began: train again in another "
            "run_dir. This run still loads, evaluates and exports."
        )
    return message + (" Another MuJoCo or processor collects other data." if dataset.physics else "")
