"""Environments that set a goal at each reset, as OGBench's do."""

from typing import Any

import gymnasium
import numpy as np

from reform_pl.utils.errors import UserError


def goal_in(info: dict[str, Any]) -> Any:
    if "goal" not in info:
        raise UserError(
            'task=goals needs an environment whose reset gives the goal, as an observation, in info["goal"]. '
            "Without env.id, the policy is trained and not evaluated."
        )
    return info["goal"]


class WithGoal(gymnasium.ObservationWrapper):
    """Puts the episode's goal after each observation: [2 * n]. Of several `goals`, the seed picks one by remainder."""

    def __init__(self, env: gymnasium.Env, own: gymnasium.Env, goals: int) -> None:
        """`env` is our wrappers around the environment's `own`. A goal goes through them as an observation does."""
        super().__init__(env)
        self._own, self._goals, self._goal = own, goals, np.zeros(0, np.float32)
        (self._size,) = env.observation_space.shape or ()
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 * self._size,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if self._goals > 1 and seed is not None:
            options = {"task_id": 1 + seed % self._goals}
        observation, info = self.env.reset(seed=seed, options=options)
        self._goal = self._as_observed(goal_in(info), self.env)
        if self._goal.shape != (self._size,):
            raise UserError(f'info["goal"] has {self._goal.size} entries, and an observation has {self._size}.')
        return self.observation(observation), info

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([observation, self._goal], dtype=np.float32)

    def _as_observed(self, goal: Any, env: Any) -> np.ndarray:
        return goal if env is self._own else env.observation(self._as_observed(goal, env.env))
