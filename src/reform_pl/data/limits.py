"""What may be commanded. It needs NumPy alone, so that a robot's own computer can apply it."""

from collections.abc import Sequence

import numpy as np


class Limits:
    """Each is [action_dim]. An entry among the `angles` (see `networks.seams`) has its range with its seam moved."""

    def __init__(
        self, low: Sequence[float], high: Sequence[float], max_step: Sequence[float], angles: Sequence[Sequence[float]]
    ) -> None:
        self.low, self.high, self.max_step = (np.array(values, np.float32) for values in (low, high, max_step))
        self.angles = angles

    def applied(self, chunk: np.ndarray, previous: np.ndarray | None, reach: np.ndarray | None = None) -> np.ndarray:
        """[steps, action_dim], each within the range and within `max_step` of the one before.

        The first is within `reach` of `previous`, if that is given. Where the two rules conflict, the range wins.
        """
        commands = seams_moved(chunk, self.angles)
        last = commands[0] if previous is None else seams_moved(previous, self.angles)
        for step, command in enumerate(commands):
            most = self.max_step if step or reach is None else reach
            last = commands[step] = command.clip(last - most, last + most).clip(self.low, self.high)
        for entry, lowest, turn, _ in self.angles:
            commands[:, int(entry)] = _starting_at(lowest, turn, commands[:, int(entry)])
        return commands


def logged_range(
    low: list[float], high: list[float], angles: Sequence[Sequence[float]]
) -> tuple[list[float], list[float]]:
    """From bounds with their seams moved to the log's own, in which an angle has its whole turn."""
    low, high = list(low), list(high)
    for entry, lowest, turn, _ in angles:
        low[int(entry)], high[int(entry)] = lowest, lowest + turn
    return low, high


def seams_moved(values: np.ndarray, angles: Sequence[Sequence[float]]) -> np.ndarray:
    """A float32 copy of [..., n]."""
    moved = np.array(values, np.float32)
    for entry, _, turn, seam in angles:
        moved[..., int(entry)] = _starting_at(seam, turn, moved[..., int(entry)])
    return moved


def _starting_at(start: float, turn: float, values: np.ndarray) -> np.ndarray:
    return values - turn * np.floor((values - start) / turn)
