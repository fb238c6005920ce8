"""A user's own data, with or without a Gymnasium environment to evaluate in."""

import logging
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, ClassVar

from reform_pl.config.settings import DataSettings
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.errors import UserError, setting
from reform_pl.formats.fields import simplified, suffix
from reform_pl.logs.actions import action_bounds
from reform_pl.logs.loading import read_log
from reform_pl.logs.options import READING_VERSION, LogOptions
from reform_pl.logs.reading import Reading
from reform_pl.suites.base import Dataset, Record, Suite

log = logging.getLogger(__name__)


def read_own_log(data: DataSettings, **ours: Any) -> Reading:
    if data.path is None:
        raise UserError("env=custom needs your data: data.path=FILE, or a folder or a pattern.")
    return read_log(data.path, log_options(data, **ours))


def log_options(data: DataSettings, **ours: Any) -> LogOptions:
    return LogOptions(**data.model_dump(include={field.name for field in fields(LogOptions)}) | ours)


class CustomSuite(Suite):
    validation_share = 0.1
    takes_reward = reads_logs = True
    reading_options: ClassVar[dict[str, Any]] = {}

    def simulator(self, data: DataSettings) -> Simulator | None:
        return self._simulator("gymnasium", self.env.id) if self.env.id else None

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if began_on and (kept := self._as_first_read(data, began_on)):
            return Dataset(self._stacked(kept), "file", reading=began_on.get("reading"))
        size = tuple(began_on.get("image_size", ())) if began_on else self.image_size
        reading = read_own_log(data, **self.reading_options, usual_size=size or None)
        log.info("%s", reading.summary())
        return Dataset(self._stacked(reading.transitions), "file", reading=READING_VERSION)

    def _as_first_read(self, data: DataSettings, began_on: Record) -> Transitions | None:
        """As an earlier release read it, if that gives the very data which the run began on."""
        if (version := began_on.get("reading", 1)) == READING_VERSION:
            return None
        with suppress(UserError):
            earlier = read_own_log(data, **self.reading_options, version=version).transitions
            if earlier.checksum() == began_on["sha256"]:
                log.warning(
                    "This run began in a release that read some logs differently, and keeps its own reading. "
                    "Another run_dir gets today's, which python -m reform_pl.inspect shows."
                )
                return earlier
        return None

    def fitted(self, transitions: Transitions, spaces: Spaces, data: DataSettings) -> Transitions:
        """Bounds that the user has not given are the environment's."""
        transitions = super().fitted(transitions, spaces, data)
        columns = list(transitions.legend.observations) if transitions.legend else []
        by_key = {suffix(column, "observations") or simplified(column): column for column in columns}
        wanted = [by_key.get(suffix(key, "observations") or simplified(key), "") for key in spaces.keys]
        if wanted != columns and sorted(wanted) == sorted(columns) and wanted and not spaces.cameras:
            log.warning(
                "The environment's observations are joined in sorted order, and the log has another, so rollouts "
                "would swap them. To match it: %s",
                setting("data.columns.observations", wanted),
            )
        if data.action_low is not None and data.action_high is not None:
            return transitions
        low = spaces.action_low if data.action_low is None else data.action_low
        high = spaces.action_high if data.action_high is None else data.action_high
        low, high = action_bounds(transitions.actions, (low, high))
        return replace(transitions, action_low=low, action_high=high)
