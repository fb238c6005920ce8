"""Playing chunks of actions one step at a time."""

from collections.abc import Callable, Sequence

import numpy as np


class Chunks:
    """What is left of the last chunk in each of several slots, where each slot plays an episode."""

    def __init__(self, slots: int, played: int, action_dim: int) -> None:
        self._actions = np.zeros((slots, played, action_dim), np.float32)
        self._used = np.full(slots, played)

    def next_actions(self, slots: Sequence[int] | np.ndarray, ask: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """[slots, action_dim]. `ask` is called at most once, for a new chunk in each slot that has run out."""
        slots = np.asarray(slots)
        if len(due := slots[self._used[slots] == self._actions.shape[1]]):
            self._actions[due], self._used[due] = ask(due).reshape(-1, *self._actions.shape[1:]), 0
        self._used[slots] += 1
        return self._actions[slots, self._used[slots] - 1]

    def drop(self, slots: np.ndarray) -> None:
        """Their episodes have ended."""
        self._used[slots] = self._actions.shape[1]
