"""A user's own data, with or without a Gymnasium environment to evaluate in."""

import logging
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from reform_pl.data.log_checks import Check
from reform_pl.data.log_options import READING_VERSION, LogOptions
from reform_pl.data.transitions import Transitions
from reform_pl.envs.settings import DataSettings
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.envs.suite import Dataset, Record, Suite
from reform_pl.utils.errors import UserError

if TYPE_CHECKING:
    from reform_pl.data.logs.reading import Reading

log = logging.getLogger(__name__)


def read_own_log(data: DataSettings, **ours: Any) -> "Reading":
    from reform_pl.envs.loading import read_log

    if data.path is None:
        raise UserError("env=custom needs your data: data.path=FILE, or a folder or a pattern.")
    return read_log(data.path, log_options(data, **ours))


def log_options(data: DataSettings, **ours: Any) -> LogOptions:
    return LogOptions(**data.model_dump(include={field.name for field in fields(LogOptions)}) | ours)


class CustomSuite(Suite):
    validation_share = 0.1
    goals = 1
    data_keys = Suite.data_keys | {field.name for field in fields(LogOptions)}

    def reading_options(self, data: DataSettings) -> dict[str, Any]:
        return {}

    def simulator(self, data: DataSettings) -> Simulator | None:
        return self._simulator("gymnasium", self.env.id) if self.env.id else None

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        size = tuple(began_on.get("image_size", ())) if began_on else self.image_size
        if self.task == "goals":  # The goal says what to do, whatever the episode was for.
            data = data.model_copy(update={"skip_checks": [*(data.skip_checks or ()), Check.MIXED_TASKS.key]})
        reading = read_own_log(data, **self.reading_options(data), usual_size=size or None)
        log.info("%s", reading.summary())
        return Dataset(self._as_observed(reading.transitions), "file", reading=READING_VERSION)

    def fitted(self, transitions: Transitions, spaces: Spaces, data: DataSettings) -> Transitions:
        """Bounds that the user has not given are the environment's."""
        from reform_pl.data.logs.acting import action_bounds

        transitions = super().fitted(transitions, spaces, data)
        if data.action_low is not None and data.action_high is not None:
            return transitions
        low = spaces.action_low if data.action_low is None else data.action_low
        high = spaces.action_high if data.action_high is None else data.action_high
        low, high = action_bounds(
            transitions.actions, (low, high), log_options(data, **self.reading_options(data)).checks
        )
        return replace(transitions, action_low=low, action_high=high)
