"""Antmaze episodes, by the recipe of OGBench's datasets but with an ant of our own: see experiments/train_ant.py."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from reform_pl.envs.ogbench.env import OGBenchTask, make_ogbench
from reform_pl.utils.seeding import derive_seed, numpy_global_seed

WEIGHTS = Path(__file__).with_name("ant.npz")
_ACTION_NOISE = {"navigate": 0.2, "explore": 1.0}
_STEPS_PER_RANDOM_DIRECTION = 10
Cell = tuple[int, int]


def has_ant(task: OGBenchTask) -> bool:
    return task.world == "antmaze-large" and task.style in ("navigate", "explore")


def latest_revision(style: str) -> int:
    """Of the recipe for collecting. A correction raises it, so that the cache keeps the two kinds of data apart."""
    return 2 if style == "explore" else 1


def senses(qpos: np.ndarray, qvel: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """[29]: the state and the unit `direction` [2] as the torso has them, so that all places and headings are alike."""
    import mujoco

    rotation = np.empty((3, 3))
    mujoco.mju_quat2Mat(rotation.reshape(9), qpos[3:7] / np.linalg.norm(qpos[3:7]))
    up, wanted, velocity = rotation[2], direction @ rotation[:2], qvel[:3] @ rotation
    return np.concatenate([up, wanted, velocity, qpos[2:3], qpos[7:], qvel[3:] / 3]).astype(np.float32)


def random_direction(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


class AntDemonstrator:
    """A maze, and the ant that walks in it. With `style="navigate"` it goes from goal to goal, else at random."""

    def __init__(self, world: str, style: str, rows: int, weights: Path = WEIGHTS) -> None:
        self.noise = _ACTION_NOISE[style]
        self.rows, self.navigates = rows, style == "navigate"
        self.env = make_ogbench(f"{world}-v0", terminate_at_goal=False, max_episode_steps=rows)
        self.maze = cast(Any, self.env.unwrapped)
        with np.load(weights) as file:
            self._weights: Mapping[str, np.ndarray] = {key: file[key].astype(np.float32) for key in file}
        free = np.asarray(self.maze.maze_map) == 0
        self._starts = [(int(i), int(j)) for i, j in np.argwhere(free)]
        self._goals = [cell for cell in self._starts if not _in_corridor(free, *cell)]
        self._next_centre = cache(self._find_next_centre)

    def episode(self, seed: int) -> dict[str, np.ndarray]:
        """The columns of an OGBench file for one episode, each [rows, ...]. A function of `seed` alone."""
        rng, rows = np.random.default_rng(derive_seed(seed, "ant")), defaultdict(list)
        task = {"init_ij": tuple(rng.choice(self._starts)), "goal_ij": tuple(rng.choice(self._goals))}
        with numpy_global_seed(derive_seed(seed, "maze")):
            observation, _ = self.env.reset(seed=seed, options={"task_info": task})
            for step in range(self.rows):
                if self.navigates:
                    direction = self.way_to_goal()
                elif step % _STEPS_PER_RANDOM_DIRECTION == 0:
                    direction = random_direction(rng)
                rows["observations"].append(observation)
                rows["actions"].append(action := self.act(direction, rng))
                observation, _, _, _, info = self.env.step(action)
                rows["qpos"].append(info["prev_qpos"])
                rows["qvel"].append(info["prev_qvel"])
                if info["success"]:
                    self.maze.set_goal(goal_xy=self.maze.add_noise(self.maze.ij_to_xy(rng.choice(self._goals))))
        columns = {key: np.asarray(values, np.float32) for key, values in rows.items()}
        return columns | {"terminals": np.arange(self.rows) == self.rows - 1}

    def act(self, direction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The expert's action [8], with noise."""
        x, weights = senses(self.maze.data.qpos, self.maze.data.qvel, direction), self._weights
        for layer in range(2):
            x = np.maximum(weights[f"weight{layer}"] @ x + weights[f"bias{layer}"], 0)
        return (np.tanh(weights["weight2"] @ x + weights["bias2"]) + rng.normal(0, self.noise, 8)).clip(-1, 1)

    def way_to_goal(self) -> np.ndarray:
        """A unit direction [2]: to the next cell of the shortest path, and in the last to the goal itself."""
        place, goal = self.maze.get_xy(), self.maze.cur_goal_xy
        here, there = self.maze.xy_to_ij(place), self.maze.xy_to_ij(goal)
        offset = (goal if here == there else self._next_centre(here, there)) - place
        return offset / (np.linalg.norm(offset) + 1e-6)

    def _find_next_centre(self, here: Cell, there: Cell) -> np.ndarray:
        return self.maze.get_oracle_subgoal(self.maze.ij_to_xy(here), self.maze.ij_to_xy(there))[0]


def _in_corridor(free: np.ndarray, i: int, j: int) -> bool:
    neighbours = [free[i - 1, j], free[i + 1, j], free[i, j - 1], free[i, j + 1]]
    return neighbours in ([True, True, False, False], [False, False, True, True])
