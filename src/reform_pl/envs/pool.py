"""Copies of a simulator that step together."""

import multiprocessing
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from reform_pl.envs.simulator import Simulator
from reform_pl.utils.errors import UserError
from reform_pl.utils.processes import starting_workers


class Pool:
    """Started on first use, and kept until closed.

    With a `timeout`, an environment that raises, or whose worker is silent for that many seconds, is a `UserError`.
    """

    def __init__(self, simulator: Simulator, size: int, in_process: bool, timeout: float | None = None) -> None:
        self.simulator, self.size, self.in_process, self.timeout = simulator, size, in_process, timeout
        self._envs: SyncVectorEnv | _Workers | None = None

    @property
    def envs(self) -> "SyncVectorEnv | _Workers":
        if self._envs is None and self.in_process:
            self._envs = SyncVectorEnv([self.simulator.make] * self.size, autoreset_mode=AutoresetMode.DISABLED)
        if self._envs is None:
            with starting_workers():
                makers = [self.simulator.make_in_worker] * self.size
                self._envs = _Workers(makers, context="spawn", autoreset_mode=AutoresetMode.DISABLED)
            self._envs.timeout = self.timeout
        return self._envs

    def reset(self, seeds: Sequence[int | None], chosen: np.ndarray | None = None) -> np.ndarray:
        """All observations, after a reset of the `chosen` environments [size], or of all."""
        with self._guarded():
            options = None if chosen is None else {"reset_mask": chosen}
            return self.envs.reset(seed=list(seeds), options=options)[0]

    def use_only(self, slots: Container[int]) -> None:
        """From now on, steps and resets leave the other environments as they are."""
        with self._guarded():
            self.envs.set_attr("resting", [slot not in slots for slot in range(self.size)])

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        with self._guarded():
            return self.envs.step(actions)

    def close(self) -> None:
        envs, self._envs = self._envs, None
        if isinstance(envs, AsyncVectorEnv):
            # A polite close would wait for answers to whatever an interruption left half-sent.
            for process in envs.processes:
                process.kill()
                process.join()
            envs.closed = True
        elif envs is not None:
            envs.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.timeout is None or isinstance(error, UserError):
                raise
            if isinstance(error, multiprocessing.TimeoutError):
                raise UserError(f"The environment gave no answer in online.timeout={self.timeout:g} seconds.") from None
            if isinstance(error, EOFError | ConnectionError):
                raise UserError(f"The environment's process or connection has ended ({error!r}).") from error
            raise UserError(f"The environment raised {type(error).__name__}: {error}") from error


class _Workers(AsyncVectorEnv):
    timeout: float | None = None

    def reset_wait(self, timeout: float | None = None) -> Any:
        return super().reset_wait(self.timeout)

    def step_wait(self, timeout: float | None = None) -> Any:
        return super().step_wait(self.timeout)
