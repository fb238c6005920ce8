"""For a control loop: an action at each tick, from chunks that are fetched ahead of need."""

import logging
import math
import os
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from reform_pl.data.schema import labels
from reform_pl.deploy.limits import Limits
from reform_pl.deploy.names import meanings_of, newest_state
from reform_pl.deploy.serving.wire import KEY_VARIABLE, PROTOCOL_VERSION, authorization, packed, unpacked, websockets
from reform_pl.utils.errors import UserError, check_format_version, import_extra

log = logging.getLogger(__name__)

_DELAYS_REMEMBERED = 50
_MARGIN = 1.5


class Client:
    """Action k of a chunk is played k ticks after its observation. Those whose ticks pass in transit are skipped."""

    def __init__(self, url: str = "ws://127.0.0.1:8000", *, rate: float | None = None, timeout: float = 1.0) -> None:
        """`rate` is ticks a second, and by default the log's. `timeout` is the longest wait for an overdue action."""
        if rate is not None and not rate > 0:
            raise UserError(f"rate={rate} is not allowed: it should be greater than 0.")
        self._socket, self._timeout = _connected(url), timeout
        self.metadata = unpacked(self._socket.recv(10))
        check_format_version(self.metadata, PROTOCOL_VERSION, f"What {url} sent")
        if timeout < (needed := _MARGIN * self.metadata.get("slowest_seconds", 0)):
            self._socket.close()
            raise UserError(
                f"The served policy can take {needed / _MARGIN:.2g} s to answer, too long for timeout={timeout:g}. "
                f"If the robot can stand still for so long, give Client(url, timeout={math.ceil(needed)})."
            )
        self.rate: float | None = rate or self.metadata["rate"]
        self.missed = 0  # Ticks, other than an episode's first, that `act` has outlasted.
        self._limits = Limits(**self.metadata["limits"])
        state = self.metadata.get("state", {})
        self._meanings, self._labels = meanings_of(state), labels(state)
        self._sender = ThreadPoolExecutor(1)  # A large frame on a slow link must not hold up the loop.
        # The tick and the time of each open request, or None if its answer is no longer wanted.
        self._asked: deque[tuple[int, float] | None] = deque()
        self._delays = deque([0.0], _DELAYS_REMEMBERED)  # Seconds from asking to having the answer.
        self._begin()

    def _begin(self) -> None:
        self._tick, self._purpose = 0, b""
        self._previous: np.ndarray | None = None
        self._drop_chunks()
        self._returned = self._due = time.monotonic()

    def _drop_chunks(self) -> None:
        """The one in hand and those on their way."""
        self._start, self._chunk = self._tick, np.zeros(0)
        self.goal_reached = False  # As a plan last said.
        self._asked = deque([None] * len(self._asked))
        self._last_asked = self._tick - self.metadata["chunk"]

    def act(
        self,
        observation: Any,
        *,
        goal: Any = None,
        task: str | int | None = None,
        reward: float | None = None,
        success: bool | None = None,
    ) -> np.ndarray:
        """This tick's action [action_dim]. `reward` and `success`, for a recording, are what came of the last one."""
        if goal is not None and not self.metadata.get("takes_goal"):
            raise UserError("The served policy has one reward, and would ignore the goal. Train one with task=goals.")
        if task is not None and not (self.metadata.get("tasks") or self.metadata.get("only_task")):
            raise UserError("The served policy learned one task, and would ignore the one that it is told.")
        called = time.monotonic()
        if self._tick and called - self._returned > self.metadata["pause"]:
            self.end_episode()
        if (purpose := packed({"goal": goal, "prompt": task})) != self._purpose:
            self._purpose = purpose
            self._drop_chunks()
        tick, chunk = self._tick, self.metadata["chunk"]
        period = 1 / self.rate if self.rate else max(called - self._returned, 1e-6)
        while self._asked and self._receive(0):
            pass
        # A tick early, so that an answer may be slower than any before it.
        lead = min(round(max(self._delays) / period) + 1, chunk - 1)
        is_due = tick + lead >= self._last_asked + chunk
        if is_due or self.metadata["recording"] or self.metadata.get("frame_stack", 1) > 1:
            self._send(observation, goal=goal, prompt=task, reward=reward, success=success, wanted=is_due)
        if is_due:
            self._asked.append((tick, called))
            self._last_asked = tick
        while tick >= self._start + len(self._chunk):
            if not self._receive(called + self._timeout - time.monotonic()):
                self.end_episode()
                raise TimeoutError(f"The server has sent no action for {self._timeout:g} s. Stop the robot.")
        wanted = self._chunk[None, tick - self._start]
        self._previous = self._limits.applied(wanted, self._joints_in(observation), self._previous)[0]
        self._tick, self._returned = tick + 1, time.monotonic()
        if not tick or self._returned - called > period:
            self.missed += bool(tick)
            self._due = self._returned
        return self._previous.copy()

    def _joints_in(self, observation: Any) -> np.ndarray | None:
        """This tick's state, which the server's chunk is older than."""
        if not self._limits.targets:
            return None
        state = newest_state(observation, self._meanings, len(self._labels))
        for _, joint, *_ in self._limits.targets:
            if not np.isfinite(state[int(joint)]):
                self.end_episode()
                raise UserError(f"{self._labels[int(joint)]} is missing, NaN or infinity. No action is given.")
        return state

    def wait(self) -> None:
        """Sleep until the next tick. A late loop is not hurried to catch up."""
        if not self.rate:
            raise UserError("The log has no rate. Give the robot's: Client(url, rate=30).")
        self._due = max(self._due + 1 / self.rate, time.monotonic())
        time.sleep(max(0, self._due - time.monotonic()))

    def end_episode(self, observation: Any = None, *, reward: float | None = None, success: bool | None = None) -> None:
        """With what came of the last action, for a recording. The next `act` begins another episode."""
        self._send({} if observation is None else observation, reward=reward, success=success, done=True, wanted=False)
        self._begin()

    def close(self) -> None:
        """A verdict waits behind the requests before it, so those are seen through first."""
        self._begin()
        with suppress(ConnectionError):
            while self._asked and self._receive(self._timeout):
                pass
        self._asked.clear()
        with suppress(RuntimeError):  # It is closed already.
            self._sender.submit(self._socket.close)
        self._sender.shutdown(wait=False)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, observation: Any, **more: Any) -> None:
        named = dict(observation) if isinstance(observation, Mapping) else {"observation": observation}
        more["previous_action"] = self._previous
        self._sender.submit(self._socket.send, packed(named | {k: v for k, v in more.items() if v is not None}))

    def _receive(self, seconds: float) -> bool:
        try:
            frame = self._socket.recv(max(0, seconds))
        except TimeoutError:
            return False
        except websockets.ConnectionClosed as error:
            raise ConnectionError(f"The server has gone ({error}). Stop the robot.") from error
        asked = self._asked.popleft()
        if isinstance(frame, str):
            if asked is None:
                return True
            self._begin()
            raise UserError(frame)
        answer = unpacked(frame)
        for warning in answer.get("warnings", ()):
            log.warning("%s", warning)
        if asked is not None:
            self._start, self._chunk = asked[0], answer["actions"]
            self.goal_reached = answer.get("goal_reached", False)
            self._delays.append(time.monotonic() - asked[1])
        return True


def _connected(url: str) -> Any:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    connect, headers = import_extra("websockets.sync.client", "serve").connect, {"Authorization": authorization(key)}
    try:
        opened = connect(url, compression=None, proxy=None, close_timeout=1, additional_headers=headers if key else ())
        return opened.__enter__()
    except websockets.InvalidStatus as error:
        raise UserError(f"{url} refused us: {bytes(error.response.body).decode(errors='replace').strip()}") from None
    except (OSError, websockets.WebSocketException) as error:
        raise ConnectionError(f"Cannot reach {url} ({error}). Is reform_pl.serve listening there?") from error
