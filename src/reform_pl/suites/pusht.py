"""Push-T: human demonstrations that the user supplies, with rewards from the simulator."""

from dataclasses import replace
from typing import Any, ClassVar

from reform_pl.config.settings import DataSettings
from reform_pl.data.transitions import Transitions, joined
from reform_pl.envs.pusht import ENV_ID, STATE_SHAPE, mirrored, outcomes
from reform_pl.envs.simulator import Simulator
from reform_pl.errors import UserError
from reform_pl.logs.rewards import relabelled
from reform_pl.suites.base import Dataset, Record
from reform_pl.suites.custom import CustomSuite


class PushTSuite(CustomSuite):
    validation_share = 0.0
    reward_offset = -1
    reading_options: ClassVar[dict[str, Any]] = {"cameras": [], "doubts_values": False}

    def simulator(self, data: DataSettings) -> Simulator:
        return self._simulator("pusht", ENV_ID)

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if data.path is None:
            raise UserError("env=pusht needs Diffusion Policy's demonstrations: data.path=pusht_cchi_v7_replay.zarr")
        dataset = super().load(data, began_on)
        if (shape := dataset.transitions.states.shape[1:]) != STATE_SHAPE:
            raise UserError(f"Push-T's state is the disc's x and y and the block's x, y and angle, not {list(shape)}.")
        if data.reward:
            return dataset
        labelled = relabelled(dataset.transitions, lambda _, __, following: outcomes(following[:, -STATE_SHAPE[0] :]))
        return replace(dataset, transitions=labelled)

    def split(self, dataset: Dataset, data: DataSettings) -> tuple[Transitions, Transitions | None]:
        if not data.reward:
            whole = dataset.transitions
            dataset = replace(dataset, transitions=replace(whole, rewards=whole.rewards + self.reward_offset))
        training, validation = super().split(dataset, data)
        if self.env.mirror:
            image = replace(training, states=mirrored(training.states), actions=mirrored(training.actions))
            training = joined([training, image])
        return training, validation
