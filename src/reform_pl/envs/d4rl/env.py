"""D4RL's tasks: their files, horizons and reference returns, and environments for them."""

import warnings
from dataclasses import dataclass
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.wrappers import TimeLimit

from reform_pl.data.env_specs import make_by_id, register_robotics
from reform_pl.envs.ogbench.env import require_ogbench
from reform_pl.utils.errors import UserError

_MAZES = {"umaze": "u-maze", "medium": "big-maze", "large": "hardest-maze"}
# With D4RL's random and expert returns. Gymnasium's v4 has the models and rewards of its v2, and v5 changed both.
_RUNNERS = {"Hopper": (-20.272305, 3234.3), "Walker2d": (1.629008, 4592.3), "HalfCheetah": (-280.178953, 12135.0)}


@dataclass(frozen=True)
class D4RLTask:
    world: str  # pen, door, the name of a maze, or a Gymnasium id
    file: str
    sha256: str | None  # From TensorFlow Datasets, where we have it.
    horizon: int
    random_return: float
    expert_return: float
    rows: int | None = None  # Of the published file, where no checksum is known.

    @property
    def is_maze(self) -> bool:
        return self.world in _MAZES

    def score(self, episode_return: float) -> float:
        return 100 * (episode_return - self.random_return) / (self.expert_return - self.random_return)


def _maze(world: str, multistart: bool, multigoal: bool, sha256: str) -> D4RLTask:
    name = _MAZES[world]
    file = f"ant_maze_v2/Ant_maze_{name}_noisy_multistart_{multistart}_multigoal_{multigoal}_sparse_fixed.hdf5"
    return D4RLTask(world, file, sha256, 700 if world == "umaze" else 1000, 0, 1)


def _pen(data: str, sha256: str) -> D4RLTask:
    return D4RLTask("pen", f"hand_dapg_v1/pen-{data}-v1.hdf5", sha256, 100, 96.262799, 3076.8331017826877)


def _door(data: str) -> D4RLTask:
    rows = 6_729 if data == "human" else 1_000_000
    return D4RLTask("door", f"hand_dapg_v1/door-{data}-v1.hdf5", None, 200, -56.512833, 2880.5693087298737, rows)


# fmt: off
TASKS = {
    "antmaze-umaze-v2":
        _maze("umaze", False, False, "5ef15257771c50ef4d23c7de001750e96c8bb5d9b6a5e4a821dcfb3065fbd130"),
    "antmaze-umaze-diverse-v2":
        _maze("umaze", True, True, "c771dd63963cd7d9f55f24a6d809064f6b82250a6aeac4c9d13f9a1d06e8c932"),
    "antmaze-medium-play-v2":
        _maze("medium", True, False, "c9fec1c1daad97c71d61bd47f4ccc9f74faa855b8a2d2e8107d5378018827e5b"),
    "antmaze-medium-diverse-v2":
        _maze("medium", True, True, "ad9dcbac05d1f8744a7a216083f513662f43f64f28a4a5eb225e9811902dfae7"),
    "antmaze-large-play-v2":
        _maze("large", True, False, "6d353df2457829925d7f9d4b0215587469908bd57478ea76f16417cfa944f471"),
    "antmaze-large-diverse-v2":
        _maze("large", True, True, "84f775eb7956ea9cc766704710dc520a8ab357adc7522ade47f556f0e335e284"),
    "pen-human-v1": _pen("human", "209e345b2150b633f30a11612612c60f49e941f127ce6c4dc0cd790501c46f9f"),
    "pen-cloned-v1": _pen("cloned", "6d1a982cee1950501bedebbddedbcbb377e6284d379986c83abac8a6c0be0c22"),
    "pen-expert-v1": _pen("expert", "3791b8ca6a802061770af2977c051ac3ae261488210ce73788760a5b8308f374"),
    "door-human-v1": _door("human"),
    "door-cloned-v1": _door("cloned"),
    "door-expert-v1": _door("expert"),
}
# fmt: on
TASKS |= {
    f"{runner.lower()}-{data.replace('_', '-')}-v2": D4RLTask(
        f"{runner}-v4", f"gym_mujoco_v2/{runner.lower()}_{data}-v2.hdf5", None, 1000, *returns
    )
    for runner, returns in _RUNNERS.items()
    for data in ("random", "medium", "expert", "medium_replay", "medium_expert", "full_replay")
}


def d4rl_task(name: str | None) -> D4RLTask:
    if name not in TASKS:
        raise UserError(f"env.id={name} is not one of the supported D4RL tasks: {', '.join(TASKS)}.")
    return TASKS[name]


def make_d4rl(name: str, max_episode_steps: int | None = None, **options: Any) -> gymnasium.Env:
    task = d4rl_task(name)
    horizon = max_episode_steps or task.horizon
    if task.is_maze:
        require_ogbench()
        from reform_pl.envs.d4rl.maze import AntMaze

        return TimeLimit(AntMaze(task.world, **options), horizon)
    if task.world not in ("pen", "door"):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return make_by_id(task.world, max_episode_steps=horizon, **options)
    register_robotics()
    if task.world == "pen":
        return _EndsWhenDropped(make_by_id("AdroitHandPen-v1", max_episode_steps=horizon, **options))
    return _OriginalDoorReward(make_by_id("AdroitHandDoor-v1", max_episode_steps=horizon, **options))


class _EndsWhenDropped(gymnasium.Wrapper):
    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, _, truncated, info = self.env.step(action)
        world: Any = self.unwrapped
        return observation, reward, bool(world.data.xpos[world.obj_body_id][2] < 0.075), truncated, info


class _OriginalDoorReward(gymnasium.Wrapper):
    """Worked out afresh, because the sign of the reach term differs between releases of gymnasium-robotics."""

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        world: Any = self.unwrapped
        data = world.data
        reach = np.linalg.norm(data.site_xpos[world.grasp_site_id] - data.site_xpos[world.handle_site_id])
        angle = data.qpos[world.door_hinge_addrs]
        bonus = 2 * (angle > 0.2) + 8 * (angle > 1.0) + 10 * (angle > 1.35)
        reward = bonus - 0.1 * reach - 0.1 * (angle - 1.57) ** 2 - 1e-5 * np.square(data.qvel).sum()
        return observation, float(reward), terminated, truncated, info
