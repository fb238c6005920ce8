"""A user's own data, with or without a Gymnasium environment to evaluate in."""

from dataclasses import replace

from reform_pl.config.settings import DataSettings
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.errors import UserError
from reform_pl.logs.actions import action_bounds
from reform_pl.logs.loading import load_transitions
from reform_pl.suites.base import Dataset, Record, Suite


class CustomSuite(Suite):
    validation_share = 0.1

    def simulator(self, data: DataSettings) -> Simulator | None:
        return self._simulator("gymnasium", self.env.id) if self.env.id else None

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if data.path is None:
            raise UserError("env=custom needs your data: data.path=FILE (NPZ, HDF5 or CSV, or a Minari folder).")
        transitions = load_transitions(
            data.path,
            columns=data.columns,
            action_low=data.action_low,
            action_high=data.action_high,
            decimal=data.decimal,
        )
        return Dataset(self._stacked(transitions), "file")

    def fitted(self, transitions: Transitions, spaces: Spaces, data: DataSettings) -> Transitions:
        """Bounds that the user has not given are the environment's."""
        transitions = super().fitted(transitions, spaces, data)
        if data.action_low is not None and data.action_high is not None:
            return transitions
        low = spaces.action_low if data.action_low is None else data.action_low
        high = spaces.action_high if data.action_high is None else data.action_high
        low, high = action_bounds(transitions.actions, (low, high))
        return replace(transitions, action_low=low, action_high=high)
