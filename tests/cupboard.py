"""A table top of 60 cm with a task of four stages: open the cupboard, put its cup on a spot that the observation gives,
put the plate in, and shut the door. The cup's and the plate's positions are read with 2 mm of noise.

The hand moves by the first two actions, and the third closes it on whatever is within reach. The door slides along x.
"""

import gymnasium
import numpy as np

SPEED, REACH, NOISE, NEAR = 0.02, 0.025, 0.002, 0.03
HANDLE, TRAVEL, RACK, CUPBOARD = np.array([0.1, 0.42]), 0.2, np.array([0.12, 0.54]), 0.48
HAND, GRIP, DOOR, CUP, PLATE, SPOT = slice(0, 2), 2, 3, slice(4, 6), slice(6, 8), slice(8, 10)


class Cupboard(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (10,))
    action_space = gymnasium.spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        low = [0.05, 0.3, 0, 0, 0.2, 0.51, 0.42, 0.1, 0.05, 0.05]
        high = [0.25, 0.38, 0, 0, 0.28, 0.57, 0.55, 0.3, 0.35, 0.3]
        self.state, self.held = self.np_random.uniform(low, high), None
        return self.observe(), {}

    def observe(self):
        return (self.state + NOISE * self.np_random.normal(size=10) * np.isin(range(10), range(4, 8))).astype("f4")

    def handle(self):
        return HANDLE + np.array([self.state[DOOR], 0])

    def step(self, action):
        state, hand = self.state, self.state[HAND].copy()
        move = np.clip(hand + SPEED * np.clip(action[:2], -1, 1), 0, 0.6) - hand
        if state[GRIP] < 0.6:
            distances = np.linalg.norm([self.handle(), state[CUP], state[PLATE]] - hand, axis=1)
            self.held = (DOOR, CUP, PLATE)[distances.argmin()] if distances.min() < REACH else None
        elif self.held == DOOR:
            state[DOOR] = np.clip(state[DOOR] + move[0], 0, TRAVEL)
        elif self.held:
            is_shut_in = state[DOOR] < 0.8 * TRAVEL and state[self.held][1] + max(0, move[1]) > CUPBOARD
            if is_shut_in:
                self.held = None
            else:
                state[self.held] += move
        state[HAND] += move
        state[GRIP] = np.clip(state[GRIP] + action[2] / 3, 0, 1)
        errors = [np.linalg.norm(state[CUP] - state[SPOT]), np.linalg.norm(state[PLATE] - RACK), state[DOOR]]
        success = bool(max(errors) < NEAR)
        return self.observe(), float(success), False, False, {"success": success}


def demonstrations(episodes=100):
    env, rng, log = Cupboard(), np.random.default_rng(0), []

    def carry(start, end):
        for target, grip in ((start, -1), (end, 1)):
            while np.linalg.norm(way := target - env.state[HAND]) > 0.006:
                yield [*(way / max(2 * SPEED, np.linalg.norm(way))), grip]
            yield from [[0, 0, -grip]] * 3

    def stages():
        yield from carry(env.handle(), HANDLE + np.array([TRAVEL, 0]))
        for thing, place in ((CUP, env.state[SPOT]), (PLATE, RACK)):
            yield from carry(env.state[thing].copy(), place)
        yield from carry(env.handle(), HANDLE)

    for episode in range(episodes):
        observations, actions = [env.reset(seed=episode)[0]], []
        for action in stages():
            actions.append(np.clip(action + rng.normal(0, [0.08, 0.08, 0]), -1, 1).astype("f4"))
            observations.append(env.step(actions[-1])[0])
        log.append({"observations": np.array(observations), "actions": np.array(actions)})
    return log


def write(path, episodes=100):
    """With no rewards."""
    log = demonstrations(episodes)
    columns = {name: np.concatenate([one[name][: len(one["actions"])] for one in log]) for name in log[0]}
    following = np.concatenate([one["observations"][1:] for one in log])
    numbers = np.repeat(range(episodes), [len(one["actions"]) for one in log])
    np.savez(path, **columns, next_observations=following, episode=numbers)


if "Cupboard-v0" not in gymnasium.registry:
    gymnasium.register("Cupboard-v0", Cupboard, max_episode_steps=300)
