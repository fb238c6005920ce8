"""Environments that say at each reset which of a log's tasks is to be done."""

from typing import Any

import gymnasium
import numpy as np

from reform_pl.data.tasks import Tasks
from reform_pl.utils.errors import UserError


class WithTask(gymnasium.ObservationWrapper):
    """Puts the episode's task after each state, as the log has it."""

    def __init__(self, env: gymnasium.Env, tasks: Tasks) -> None:
        super().__init__(env)
        self._tasks, self._task = tasks, None
        if not tasks.is_packed:
            self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (tasks.first + len(tasks.names),))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._task = info.get("task")
        if self._task is None:
            raise UserError(
                'The log has several tasks, so the environment\'s reset must name one, in info["task"]. '
                "Or keep one with data.task, or train without env.id."
            )
        return self.observation(observation), info

    def observation(self, observation: np.ndarray) -> np.ndarray:
        room = 0 if self._tasks.is_packed else (0, len(self._tasks.names))
        return self._tasks.with_task(np.pad(observation, room), self._task)
