"""Ctrl-C and SIGTERM: stop at once where nothing is lost, and at the next safe point elsewhere."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType, TracebackType
from typing import Any, Self


def _requeue_signal() -> signal.Signals | None:
    """Under submitit, pre-emption is a SIGTERM that must be survived, then this signal, whose handler requeues."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return None
    return signal.Signals["SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")]


def leave_preemption_to_the_parent() -> None:
    """In a worker. SLURM signals every process of a job, and the parent needs its workers until it has saved."""
    if requeue := _requeue_signal():
        for number in (signal.SIGTERM, requeue):
            signal.signal(number, signal.SIG_IGN)


class Interrupted(BaseException):
    """Not an Exception, so that it ends a sweep too; not a KeyboardInterrupt, which Lightning turns into exit 1."""

    def __init__(self, signal_number: int, detail: str = "") -> None:
        super().__init__(signal_number, detail)
        self.exit_code = 128 + signal_number

    def __str__(self) -> str:
        signal_number, detail = self.args
        return f"Stopped by {signal.Signals(signal_number).name}{detail}. The same command continues from here."


class StopSignals:
    """Within the block a signal raises `Interrupted`; while `deferred`, the first one is only noted in `received`."""

    def __init__(self) -> None:
        self.deferred = False
        self.received: int | None = None
        self._outer: dict[signal.Signals, Any] = {}

    def install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, (signal.SIGINT, signal.SIGTERM, _requeue_signal())):
                self._outer.setdefault(number, signal.signal(number, self._handle))

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For long work that can simply be done again."""
        deferred, self.deferred = self.deferred, False
        try:
            if self.received:
                raise Interrupted(self.received)
            yield
        finally:
            self.deferred = deferred

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGTERM and _requeue_signal():
            return
        # Schedulers and wrappers often send SIGTERM twice, but a second Ctrl-C is a person who will not wait.
        insistent = self.received is not None and number == signal.SIGINT
        self.received = number
        if insistent or not self.deferred:
            raise Interrupted(number)

    def __enter__(self) -> Self:
        self.install()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        for number, handler in self._outer.items():
            signal.signal(number, handler)
        if self.received and self.received == _requeue_signal():
            signal.raise_signal(self.received)
        # Libraries wrap an exception that passes through them, and a worker may die of the same signal first.
        # A signal that was deferred until the very end must still stop a sweep.
        if self.received and (error is None or (isinstance(error, Exception) and not self.deferred)):
            raise Interrupted(self.received) from error
