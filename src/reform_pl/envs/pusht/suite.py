"""Push-T: human demonstrations that the user supplies, with rewards from the simulator."""

from dataclasses import replace
from typing import Any

import numpy as np

from reform_pl.data.cameras import Cameras, Parts
from reform_pl.data.logs.rewards import relabelled
from reform_pl.data.schema import Schema
from reform_pl.data.transitions import Transitions, joined
from reform_pl.envs.custom import CustomSuite
from reform_pl.envs.pusht.env import ENV_ID, STATE_SHAPE, drawn, mirrored, outcomes
from reform_pl.envs.settings import DataSettings
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Record
from reform_pl.utils.errors import UserError

_PIXELS = "pixels_agent_pos"


class PushTSuite(CustomSuite):
    goals = 0
    validation_share = 0.0
    reward_offset = -1
    data_keys = CustomSuite.data_keys - {"cameras", "image_size", "skip_checks", "repair_spikes", "unwrap_angles"}

    def reading_options(self, data: DataSettings) -> dict[str, Any]:
        return {"cameras": [], "is_benchmark": True}

    def simulator(self, data: DataSettings) -> Simulator:
        return self._simulator("pusht", ENV_ID)

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if data.path is None:
            raise UserError("env=pusht needs Diffusion Policy's demonstrations: data.path=pusht_cchi_v7_replay.zarr")
        dataset = super().load(data, began_on)
        if (shape := dataset.transitions.states.shape[1:]) != STATE_SHAPE:
            raise UserError(f"Push-T's state is the disc's x and y and the block's x, y and angle, not {list(shape)}.")
        steps = dataset.transitions
        if not data.reward:
            steps = relabelled(steps, lambda _, __, following: outcomes(following[:, -STATE_SHAPE[0] :]))
        return replace(
            dataset, transitions=_in_pictures(steps) if self.env.options.get("obs_type") == _PIXELS else steps
        )

    def split(self, dataset: Dataset, data: DataSettings) -> tuple[Transitions, Transitions | None]:
        if not data.reward:
            whole = dataset.transitions
            dataset = replace(dataset, transitions=replace(whole, rewards=whole.rewards + self.reward_offset))
        training, validation = super().split(dataset, data)
        if self.env.mirror:
            image = replace(training, states=mirrored(training.states), actions=mirrored(training.actions))
            if cameras := training.cameras:
                image = replace(image, cameras=replace(cameras, frames=cameras.frames[:, ::-1, ::-1].swapaxes(1, 2)))
            training = joined([training, image])
        return training, validation


def _in_pictures(steps: Transitions) -> Transitions:
    """Only the disc's position is left of the state."""
    frames = drawn(steps.states)
    cameras = Cameras(Parts({"agent_pos": 2}, {"pixels": 3}, frames.shape[1:3]), frames, np.arange(len(frames)))
    schema = Schema({"agent_pos": ["", ""]}, {"action": ["", ""]})
    return replace(steps, states=steps.states[:, :2].copy(), cameras=cameras, schema=schema)
