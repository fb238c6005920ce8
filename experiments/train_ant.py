"""The ant that collects antmaze data. Training it takes twenty minutes of one core, and the `ant` extra.

python experiments/train_ant.py train ant.npz    SAC, rewarded for moving along a direction that changes
python experiments/train_ant.py score ant.npz    how many of antmaze-large's goals it reaches
"""

import json
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from reform_pl.envs.ogbench.ant import AntDemonstrator, random_direction, senses
from reform_pl.envs.ogbench.env import TASKS
from reform_pl.utils.seeding import numpy_global_seed

STEPS, ROUNDS, ENVS = 400_000, 8, 8
TURNS_PER_STEP = 0.03
EPISODES_PER_TASK = 20


class Heading(gymnasium.Wrapper):
    """Sees what the shipped ant sees. Tipping over ends the episode."""

    def __init__(self) -> None:
        import ogbench.online_locomotion  # noqa: F401

        super().__init__(gymnasium.make("online-ant-v0", terminate_when_unhealthy=False, max_episode_steps=200))
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (29,), np.float32)
        self.state = self.unwrapped.data

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        self.env.reset(**options)
        self.direction = random_direction(self.np_random)
        return senses(self.state.qpos, self.state.qvel, self.direction), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        before = self.state.qpos[:2].copy()
        timeout = self.env.step(action)[3]
        speed = (self.state.qpos[:2] - before) @ self.direction / self.unwrapped.dt
        if self.np_random.random() < TURNS_PER_STEP:
            self.direction = random_direction(self.np_random)
        seen = senses(self.state.qpos, self.state.qvel, self.direction)
        fallen = bool(seen[2] < 0.4)
        return seen, speed - 10 * fallen, fallen, timeout, {}


def train(path: Path) -> None:
    from stable_baselines3 import SAC
    from stable_baselines3.common.env_util import make_vec_env

    options = {"learning_rate": 1e-3, "gamma": 0.97, "tau": 0.02, "ent_coef": "auto_0.1", "target_entropy": -4.0}
    pace = {"learning_starts": 10_000, "gradient_steps": ENVS // 4, "policy_kwargs": {"net_arch": [128, 128]}}
    learner = SAC("MlpPolicy", make_vec_env(Heading, ENVS, seed=100), seed=100, device="cpu", **options, **pace)
    for _ in range(ROUNDS):
        learner.learn(STEPS // ROUNDS, reset_num_timesteps=False)
        layers = enumerate([*learner.actor.latent_pi[::2], learner.actor.mu])
        named = {f"{key}{index}": value for index, layer in layers for key, value in layer.state_dict().items()}
        np.savez(path, **{name: value.half().numpy() for name, value in named.items()})
        returns = np.mean([episode["r"] for episode in learner.ep_info_buffer])
        print(f"{learner.num_timesteps:,} steps: return {returns:.0f}", flush=True)


def score(path: Path) -> dict[str, Any]:
    """With the noise that it collects with, on OGBench's five evaluation tasks and within their 1,000 steps."""
    ant, rng, lengths = AntDemonstrator("antmaze-large", "navigate", 1000, path), np.random.default_rng(0), []
    with numpy_global_seed(0):
        for seed, task in enumerate(EPISODES_PER_TASK * list(TASKS)):
            ant.env.reset(seed=seed, options={"task_id": task})
            reached = (step for step in range(1000) if ant.env.step(ant.act(ant.way_to_goal(), rng))[4]["success"])
            lengths.append(next(reached, None))
    found = [length for length in lengths if length is not None]
    return {"format_version": 1, "goals": len(lengths), "reached": len(found), "median_steps": np.median(found or [0])}


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("train", "score"):
        sys.exit(__doc__)
    train(Path(sys.argv[2])) if sys.argv[1] == "train" else print(json.dumps(score(Path(sys.argv[2]))))
