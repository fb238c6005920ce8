"""A small world with a long task: a hand on a line, and two boxes, of which the second can be locked.

The hand moves by its first action, and the second closes it on a box that is within reach. The third flips the lock,
if the hand is at the switch. The task is to get both boxes to their places, and to lock up again.
"""

import gymnasium
import numpy as np

SWITCH, GOALS, REACH, SPEED = 0.9, np.array([-0.5, 0.4]), 0.08, 0.08
RANGES = [(-0.9, -0.1), (0.1, 0.7)]
NAMES = ["hand", "grip", "left", "right", "locked"]


class Shelf(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (5,))
    action_space = gymnasium.spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(-1, 1), 0, -0.85, 0.12, 1])
        return self.state.astype(np.float32), {"goal": np.float32([0, 0, *GOALS, 1])}

    def step(self, action):
        hand, grip, *boxes, locked = before = self.state.copy()
        self.state[0] = np.clip(hand + SPEED * action[0], -1, 1)
        self.state[1] = np.clip(grip + action[1] / 4, 0, 1)
        for number, box in enumerate(boxes):
            if grip > 0.6 and abs(box - hand) < REACH and not (number and locked):
                self.state[2 + number] += self.state[0] - before[0]
        if action[2] > 0 and abs(hand - SWITCH) < REACH:
            self.state[[0, 4]] = SWITCH - 0.15, 1 - locked
        reward = float((abs(self.state[2:4] - GOALS) < 0.1).sum() + self.state[4] - 3)
        return self.state.astype(np.float32), reward, False, False, {"success": reward == 0}


def play(episodes=24, length=500):
    """A log of random errands, none of them for the task's sake: each array is [episodes, steps, ...]."""
    env, rng, log = Shelf(), np.random.default_rng(0), {"observations": [], "actions": [], "rewards": []}

    def go(target, far, near, within, until):
        """`far` and `near` are the last two actions, on the way and once it is `within` that of the target."""
        while not until():
            way = target - env.state[0]
            yield [np.clip(way / SPEED / 3, -1, 1), *(near if abs(way) < within else far)]

    def errands():
        errand = 0
        while True:
            if (errand := (errand + rng.integers(1, 3)) % 3) == 2:
                yield from go(SWITCH, [-1, -1], [-1, 1], 2 * REACH, lambda was=env.state[4]: env.state[4] != was)
            elif not (errand and env.state[4]):
                yield from go(env.state[2 + errand], [-1, -1], [1, -1], REACH, lambda: env.state[1] == 1)
                yield from go(rng.uniform(*RANGES[errand]), [1, -1], [-1, -1], REACH / 2, lambda: not env.state[1])

    for episode in range(episodes):
        observations, actions, rewards = [env.reset(seed=episode)[0]], [], []
        for _, action in zip(range(length), errands(), strict=False):
            actions.append(np.float32(action) + np.float32([rng.normal(0, 0.05), 0, 0]))
            observation, reward, *_ = env.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
        for column, values in zip(log.values(), (observations, actions, rewards), strict=True):
            column.append(values)
    return {name: np.array(values, np.float32) for name, values in log.items()}


if "Shelf-v0" not in gymnasium.registry:
    gymnasium.register("Shelf-v0", Shelf, max_episode_steps=200)
