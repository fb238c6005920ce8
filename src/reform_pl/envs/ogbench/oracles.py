"""One episode from OGBench's scripted oracles, following the recipe of its published manipulation datasets."""

from collections import defaultdict
from typing import Any

import numpy as np

from reform_pl.envs.ogbench.env import OGBenchTask, make_ogbench
from reform_pl.utils.seeding import derive_seed, numpy_global_seed

EPISODE_ROWS = 1001
# The range that each episode draws its probability of stacking one cube on another from.
_STACKING = {
    "cube-single": (0.0, 0.0),
    "cube-double": (0.0, 0.25),
    "cube-triple": (0.05, 0.35),
    "cube-quadruple": (0.1, 0.5),
    "scene": (0.5, 0.5),
    "puzzle-3x3": (0.0, 0.0),
    "puzzle-4x4": (0.0, 0.0),
}
_NOISE_PER_AXIS = np.array([1.0, 1.0, 1.0, 3.0, 10.0])
_RANDOM_ACTIONS, _RANDOM_ACTIONS_IN_A_PUZZLE = 0.1, 0.2


def has_oracle(task: OGBenchTask) -> bool:
    return task.world.removeprefix("visual-") in _STACKING and task.style in ("play", "noisy")


class Demonstrator:
    """A simulator and the oracles that drive it."""

    def __init__(self, world: str, style: str, rows: int = EPISODE_ROWS) -> None:
        self.world = world.removeprefix("visual-")
        self.rows = rows
        self.noisy, self.is_puzzle = style == "noisy", self.world.startswith("puzzle")
        self.env = make_ogbench(f"{world}-v0", mode="data_collection", terminate_at_goal=False, max_episode_steps=rows)
        self.oracles = self._markov_oracles() if self.noisy else self._plan_oracles()

    def episode(self, seed: int) -> dict[str, np.ndarray]:
        """The columns of an OGBench file for one episode, each [rows, ...]. A function of `seed` alone."""
        while True:
            with numpy_global_seed(derive_seed(seed, "oracle")):
                columns = self._play(seed)
            if self.world != "scene" or cube_stayed_in_reach(columns["qpos"]):
                return columns
            seed = derive_seed(seed, "redraw")

    def _play(self, seed: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(derive_seed(seed, "action noise"))
        noise_scale = rng.uniform(0, 0.1) * _NOISE_PER_AXIS
        stacking = rng.uniform(*_STACKING[self.world])
        observation, info = self.env.reset(seed=seed)
        oracle = self._start_oracle(observation, info)
        rows = defaultdict(list)
        for _ in range(self.rows):
            if self.noisy and rng.random() < (_RANDOM_ACTIONS_IN_A_PUZZLE if self.is_puzzle else _RANDOM_ACTIONS):
                action = rng.uniform(-1, 1, size=len(noise_scale))
            else:
                action = np.asarray(oracle.select_action(observation, info))
                if self.noisy:
                    action = action + rng.normal(0, noise_scale)
            action = action.clip(-1, 1)
            rows["observations"].append(observation)
            rows["actions"].append(action)

            observation, _, _, _, info = self.env.step(action)
            for key in ("qpos", "qvel", "button_states"):
                if f"prev_{key}" in info:
                    rows[key].append(info[f"prev_{key}"])
            if oracle.done:
                oracle = self._start_oracle(*self.env.get_wrapper_attr("set_new_target")(p_stack=stacking))

        columns = {key: np.asarray(values) for key, values in rows.items()}
        columns["terminals"] = np.arange(self.rows) == self.rows - 1
        return {key: array.astype(np.float32) if array.dtype == np.float64 else array for key, array in columns.items()}

    def _start_oracle(self, observation: np.ndarray, info: dict[str, Any]) -> Any:
        oracle = self.oracles[info["privileged/target_task"]]
        oracle.reset(observation, info)
        return oracle

    def _markov_oracles(self) -> dict[str, Any]:
        from ogbench.manipspace.oracles.markov import button_markov, cube_markov, drawer_markov, window_markov

        shared = {"env": self.env, "min_norm": 0.4}
        return {
            "cube": cube_markov.CubeMarkovOracle(max_step=100 if self.world == "scene" else 200, **shared),
            "button": button_markov.ButtonMarkovOracle(gripper_always_closed=self.is_puzzle, **shared),
            "drawer": drawer_markov.DrawerMarkovOracle(**shared),
            "window": window_markov.WindowMarkovOracle(**shared),
        }

    def _plan_oracles(self) -> dict[str, Any]:
        from ogbench.manipspace.oracles.plan import button_plan, cube_plan, drawer_plan, window_plan

        shared = {"env": self.env, "noise": 0.1, "noise_smoothing": 0.5}
        return {
            "cube": cube_plan.CubePlanOracle(**shared),
            "button": button_plan.ButtonPlanOracle(gripper_always_closed=self.is_puzzle, **shared),
            "drawer": drawer_plan.DrawerPlanOracle(**shared),
            "window": window_plan.WindowPlanOracle(**shared),
        }


def cube_stayed_in_reach(qpos: np.ndarray) -> bool:
    """Whether a scene episode ([rows, joints]) kept its cube on the table or in the drawer."""
    y, z = qpos[:, 15], qpos[:, 16]
    return not np.any((y >= 0.29) | ((y <= -0.3) & ((z < 0.06) | (z > 0.08))))
