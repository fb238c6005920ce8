"""Scripted play in Gymnasium-Robotics' FetchPickAndPlace, with 2 mm of noise on the cube's position.

`python experiments/fetch.py FILE` writes the log, and experiments/goals.sh trains on it.
"""

import sys

import gymnasium
import gymnasium_robotics
import numpy as np

NOISE, EPISODES, STEPS, HORIZON = 0.002, 80, 500, 100
HAND, CUBE, CUBE_FROM_HAND = slice(0, 3), slice(3, 6), slice(6, 9)


class NoisyFetch(gymnasium.Env):
    """The observation has no goal in it. The goal is one in which the cube is at Fetch's own target, which is in the
    air half of the time. Success is Fetch's too: within 5 cm. A target that is that near at the start is redrawn."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (25,))
    action_space = gymnasium.spaces.Box(-1, 1, (4,))

    def __init__(self):
        gymnasium.register_envs(gymnasium_robotics)
        self.fetch = gymnasium.make("FetchPickAndPlace-v4").unwrapped

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        while True:
            given = self.fetch.reset(seed=int(self.np_random.integers(2**31)))[0]
            if np.linalg.norm(given["desired_goal"] - given["achieved_goal"]) > 0.05:
                break
        observation = self.observe(given)
        goal = observation.copy()
        goal[CUBE], goal[CUBE_FROM_HAND] = given["desired_goal"], given["desired_goal"] - goal[HAND]
        return observation, {"goal": goal}

    def step(self, action):
        given, reward, *_, info = self.fetch.step(action)
        return self.observe(given), float(reward), False, False, info

    def observe(self, given):
        self.truth = given["observation"]
        seen, noise = self.truth.astype(np.float32), self.np_random.normal(0, NOISE, 3)
        seen[CUBE] += noise
        seen[CUBE_FROM_HAND] += noise
        return seen


def errands(env, rng):
    """Pick the cube up, perhaps hold it somewhere in the air, put it down somewhere, and wander off."""
    centre, table, up = env.fetch.initial_gripper_xpos, env.truth[CUBE][2], np.array([0, 0, 0.06])

    def anywhere(height):
        return np.array([*(centre[:2] + rng.uniform(-0.16, 0.16, 2)), table + height])

    def go(target, grip, what=HAND):
        for _ in range(30):
            if np.linalg.norm(way := target - env.truth[what]) < 0.008:
                return
            yield [*(way / max(0.1, np.linalg.norm(way) / 0.6)), grip]

    while True:
        yield from go(env.truth[CUBE] + up, 1)
        yield from go(env.truth[CUBE].copy(), 1)
        yield from [[0, 0, 0, -1]] * 3
        while rng.random() < 0.45:
            yield from go(anywhere(rng.uniform(0.02, 0.46)), -1, CUBE)
            yield from [[0, 0, 0, -1]] * rng.integers(16, 30)
        place = anywhere(0)
        yield from go(place + up / 2, -1, CUBE)
        yield from go(place, -1, CUBE)
        yield from [[0, 0, 0, 1]] * 3
        yield from go(env.truth[HAND] + up, 1)
        yield from go(anywhere(rng.uniform(0.08, 0.2)), 1)


def play(path):
    env, rng, log = NoisyFetch(), np.random.default_rng(0), {"observations": [], "actions": []}
    for episode in range(EPISODES):
        observations, actions = [env.reset(seed=episode)[0]], []
        for _, action in zip(range(STEPS), errands(env, rng), strict=False):
            noise = rng.normal(0, 0.05, 4) * np.any(action[:3])  # A hand that waits is still.
            actions.append(np.clip(action + noise, -1, 1))
            observations.append(env.step(actions[-1])[0])
        log["observations"].append(observations)
        log["actions"].append(actions)
    np.savez(path, **{name: np.array(values, np.float32) for name, values in log.items()})


gymnasium.register("NoisyFetch-v0", NoisyFetch, max_episode_steps=HORIZON)

if __name__ == "__main__":
    play(sys.argv[1])
