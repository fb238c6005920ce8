"""A point that is to reach a goal, which each reset draws, and a log in which it only wanders."""

import gymnasium
import numpy as np
from gymnasium import spaces

SPEED, NEAR = 0.2, 0.2
CORNERS = {"to the oak": [0.7, 0.7], "to the gate": [-0.7, 0.7], "to the pond": [0.7, -0.7]}


class Meadow(gymnasium.Env):
    action_space = spaces.Box(-1, 1, (2,))

    def __init__(self, named=False, tasks=False):
        self.tasks = tasks
        self.named, line = named, spaces.Box(-1, 1, (1,))
        self.observation_space = spaces.Dict(y=line, x=line) if named else spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-1, 1, 2)
        self.goal = -np.sign(self.place) * self.np_random.uniform(0.3, 0.9, 2)
        if self.tasks:
            task = list(CORNERS)[self.np_random.integers(len(CORNERS))]
            self.goal = np.array(CORNERS[task])
            return self.seen(self.place), {"task": task}
        return self.seen(self.place), {"goal": self.seen(self.goal)}

    def step(self, action):
        self.place = np.clip(self.place + SPEED * action, -1, 1)
        success = np.linalg.norm(self.place - self.goal) < NEAR
        return self.seen(self.place), float(success), success, False, {"success": success}

    def seen(self, place):
        place = np.float32(place)
        return {"x": place[:1], "y": place[1:]} if self.named else place


def wandering(episodes=200, steps=40):
    rng = np.random.default_rng(0)
    actions, places = rng.uniform(-1, 1, (episodes, steps // 4, 2)).repeat(4, 1), [rng.uniform(-1, 1, (episodes, 2))]
    for step in range(steps):
        places.append(np.clip(places[-1] + SPEED * actions[:, step], -1, 1))
    return {"observations": np.stack(places, 1), "actions": actions}


if "Meadow-v0" not in gymnasium.registry:
    gymnasium.register("Meadow-v0", Meadow, max_episode_steps=20)
