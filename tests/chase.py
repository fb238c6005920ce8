"""A hand must reach a green target that only the cameras show. One of them moves with the hand."""

import gymnasium
import numpy as np
from gymnasium import spaces

SIDE, SPEED, STEPS = 32, 0.1, 14


def picture(things, side=SIDE):
    axis = (2 * np.arange(side) + 1) / side - 1
    frame = np.full((side, side, 3), 90.0)
    for (x, y), colour in things:
        cover = np.exp(-((axis - x) ** 2 + (axis[:, None] - y) ** 2) / 0.02)[..., None]
        frame += cover * (np.array(colour) - frame)
    return frame.astype(np.uint8)


def observation(hand, target, side=SIDE):
    top = picture([(target, (0, 220, 0)), (hand, (220, 0, 0))], side)
    wrist = picture([((target - hand) / 1.5, (0, 220, 0))], side)
    return {"hand": np.float32(hand), "images": {"top": top, "wrist": wrist}}


class Chase(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012
    action_space = spaces.Box(-1, 1, (2,))
    frames = spaces.Box(0, 255, (2 * SIDE, 2 * SIDE, 3), np.uint8)  # Larger than the log's.
    observation_space = spaces.Dict(hand=spaces.Box(-2, 2, (2,)), images=spaces.Dict(top=frames, wrist=frames))

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hand, self.target = self.np_random.uniform(-0.6, 0.6, (2, 2))
        return observation(self.hand, self.target, 2 * SIDE), {}

    def step(self, action):
        self.hand = self.hand + SPEED * action
        success = bool(np.linalg.norm(self.hand - self.target) < 0.12)
        return observation(self.hand, self.target, 2 * SIDE), success - 1.0, success, False, {"success": success}

    def render(self):
        return observation(self.hand, self.target, 48)["images"]["top"]


def demonstrations(episodes=160):
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        hand, target = rng.uniform(-0.7, 0.7, (2, 2))
        for _ in range(STEPS + 1):
            seen, action = observation(hand, target), ((target - hand) / 0.3).clip(-1, 1)
            row = {"obs/hand": seen["hand"]} | {f"obs/{name}": frame for name, frame in seen["images"].items()}
            rows.append(row | {"action": action, "episode": episode, "reward": -np.linalg.norm(hand - target)})
            hand = hand + SPEED * action
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


gymnasium.register("Chase-v0", Chase, max_episode_steps=25, disable_env_checker=True)
