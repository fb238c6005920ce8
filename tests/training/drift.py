"""A point that must reach the right end of a line. DRIFT_FAULT names a way to fail after DRIFT_AFTER steps."""

import os
import time

import gymnasium
import numpy as np


class Drift(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-1, 1, (2,))
    steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.9, 0.9, 2).astype(np.float32)
        return self.place, {}

    def step(self, action):
        self.steps += 1
        fault = os.environ.get("DRIFT_FAULT") if self.steps > int(os.environ.get("DRIFT_AFTER", "0")) else None
        if fault == "raise":
            raise OSError("the gripper is jammed")
        if fault == "hang":
            time.sleep(600)
        if fault == "die":
            os._exit(1)
        self.place = self.place + np.float32(0.3) * action + np.float32(np.nan if fault == "nan" else 0)
        arrived = bool(self.place[0] > 1)
        return self.place, arrived - 1.0, arrived, False, {"success": arrived}


gymnasium.register("Drift-v0", Drift, max_episode_steps=8)
