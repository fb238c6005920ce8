"""A user's own data, with or without a Gymnasium environment to evaluate in."""

import logging
from contextlib import suppress
from dataclasses import replace

from reform_pl.config.settings import DataSettings
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.errors import UserError
from reform_pl.logs.actions import action_bounds
from reform_pl.logs.loading import READING_VERSION, Reading, read_log
from reform_pl.suites.base import Dataset, Record, Suite

log = logging.getLogger(__name__)


def read_own_log(data: DataSettings, *, as_d4rl: bool = False) -> Reading:
    if data.path is None:
        raise UserError("env=custom needs your data: data.path=FILE, or a folder or a pattern.")
    options = data.model_dump(include={"decimal", "reward", "time_axis", "cameras", "image_size"})
    return read_log(data.path, data.columns, (data.action_low, data.action_high), as_d4rl=as_d4rl, **options)


def _as_release_0_1_read_it(data: DataSettings, began_on: Record) -> Transitions | None:
    """If that gives the very data which a run began on."""
    try:
        earlier = read_own_log(data, as_d4rl=True).transitions
    except UserError:
        return None
    if earlier.checksum() != began_on["sha256"]:
        return None
    with suppress(UserError):
        if read_own_log(data).transitions.checksum() == began_on["sha256"]:
            return earlier
    log.warning(
        "How this log is read has been corrected since the run began. The run keeps its own reading; another run_dir "
        "gets the corrected one, which python -m reform_pl.inspect shows."
    )
    return earlier


class CustomSuite(Suite):
    validation_share = 0.1
    takes_reward = True

    def simulator(self, data: DataSettings) -> Simulator | None:
        return self._simulator("gymnasium", self.env.id) if self.env.id else None

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if began_on and "reading" not in began_on and (kept := _as_release_0_1_read_it(data, began_on)):
            return Dataset(self._stacked(kept), "file")
        reading = read_own_log(data)
        log.info("%s", reading.summary())
        return Dataset(self._stacked(reading.transitions), "file", reading=READING_VERSION)

    def fitted(self, transitions: Transitions, spaces: Spaces, data: DataSettings) -> Transitions:
        """Bounds that the user has not given are the environment's."""
        transitions = super().fitted(transitions, spaces, data)
        if data.action_low is not None and data.action_high is not None:
            return transitions
        low = spaces.action_low if data.action_low is None else data.action_low
        high = spaces.action_high if data.action_high is None else data.action_high
        low, high = action_bounds(transitions.actions, (low, high))
        return replace(transitions, action_low=low, action_high=high)
