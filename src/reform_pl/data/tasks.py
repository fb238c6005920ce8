"""The tasks of a policy that is told which to do. It needs no torch, so that simulators' workers can use it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from reform_pl.data.schema import Schema, labels
from reform_pl.utils.errors import UserError, abridged, did_you_mean


@dataclass(frozen=True)
class Tasks:
    names: list[str]
    numbers: dict[str, str]  # The name that each of the log's numbers stands for.
    first: int  # The entry of the state at which the one-hot vector begins.
    is_packed: bool  # With cameras: see `data.cameras`.

    @classmethod
    def of(cls, schema: Schema | None) -> Self | None:
        if not schema or not schema.tasks:
            return None
        return cls(schema.tasks, schema.task_numbers, len(labels(schema.sensed)), bool(schema.frame_sizes))

    def entries(self, observations: np.ndarray) -> np.ndarray:
        """A view [..., tasks] of contiguous observations."""
        states = observations[..., -1].reshape(*observations.shape[:-3], -1) if self.is_packed else observations
        return states[..., self.first : self.first + len(self.names)]

    def with_task(self, observations: np.ndarray, task: object) -> np.ndarray:
        """One observation or a batch, with this task in it. With None, it must hold one already, as the log's do."""
        observations = observations.astype(np.float32, order="C")
        entries = self.entries(observations)
        if not np.isin(entries, (0, 1)).all() or (entries.sum(-1) > 1).any():
            raise UserError(f"The state has too many entries. The policy takes {self.first}, and its task apart.")
        if task is not None:
            entries[:] = np.arange(len(self.names)) == self._place(str(task))
        elif not entries.any(-1).all():
            raise UserError(f"This policy must be told its task, which is one of {self._listed()}.")
        return observations

    def _place(self, task: str) -> int:
        if (name := self.numbers.get(task, task)) not in self.names:
            raise UserError(f"The log has no task {task!r}. It has {self._listed()}.{did_you_mean(task, self.names)}")
        return self.names.index(name)

    def _listed(self) -> str:
        return abridged(list(map(repr, self.names)), 12)
