"""One client's messages and their answers."""

import copy
import logging
import math
import time
from typing import Any

import numpy as np
import torch

from reform_pl.data.formats.served import Row, RowEncoder
from reform_pl.deploy.safety import SafePolicy
from reform_pl.deploy.serving.recorder import RecordedEpisode, Recorder
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)


class Session:
    def __init__(self, safe: SafePolicy, seed: int | None, pause: float, recorder: Recorder | None) -> None:
        self._safe, self._pause, self._recorder = copy.copy(safe), pause, recorder
        self._safe.warnings, self._told = {}, set[str]()
        self._rng = torch.Generator()
        self._rng.manual_seed(self._rng.seed() if seed is None else seed)
        self._heard = time.monotonic()
        self._none = np.zeros((0, len(safe.limits.low)), np.float32)
        self._begin()

    def answer(self, message: dict[str, Any]) -> dict[str, Any] | None:
        """A message that cannot be used ends its episode. Its error is for the client only if that awaits an answer."""
        is_wanted = _number(message, "wanted") != 0
        try:
            return self._answer(message, is_wanted)
        except UserError as error:
            self._begin()
            if is_wanted:
                raise
            log.warning("%s", error)
            return None

    def _answer(self, message: dict[str, Any], is_wanted: bool) -> dict[str, Any] | None:
        started = time.monotonic()
        has_paused, self._heard = started - self._heard > self._pause, started
        policy, prompt = self._safe.policy, message.pop("prompt", None)
        # openpi's clients always send one, which says nothing if the log names no task.
        task = prompt if policy.tasks or (policy.only_task and prompt != "") else None
        goal = message.pop("goal", None) if policy.agent.preprocessor.takes_goals else None
        is_done, reward, success = (_number(message, key) for key in ("done", "reward", "success"))
        outcome = (reward, None if success is None else bool(success))
        try:
            if (previous := message.pop("previous_action", None)) is not None:
                self._commanded = self._safe.commands(previous)
            seen = self._safe.one(message) if message or is_wanted or not is_done else None
        except UserError:
            self._record(None, *outcome)  # A verdict stands, whatever came with it.
            raise

        if has_paused and not is_done:
            if success is not None:  # It is of the episode that has just been judged.
                self._record(None, *outcome)
            self._begin()
            self._commanded = self._none if previous is None else self._safe.commands(previous)
        # Someone who takes a while to judge an episode may have moved things meanwhile.
        self._record(None if has_paused and is_done else seen, *outcome)
        answer = None
        if seen is not None and is_wanted:
            noise = policy.agent.draw_noise(1, self._rng)
            last = self._commanded if len(self._commanded) else None
            actions = self._safe.act(seen, noise=noise, goal=goal, task=task, previous_action=last)
            self._commanded = np.atleast_2d(actions)
            answer = {"actions": self._commanded, **self._news()}
            if policy.knows_when_done:
                answer["goal_reached"] = policy.is_done(seen, goal=goal, task=task)
            answer["server_timing"] = {"infer_ms": 1000 * (time.monotonic() - started)}
        elif seen is not None:
            self._safe.observe(seen)
        if is_done:
            self._begin()
        self._heard = time.monotonic()  # A slow answer is no pause of the robot's.
        return answer

    def _begin(self) -> None:
        self._safe.reset()
        self._commanded = self._none
        self._episode: RecordedEpisode | None = None
        self._row: Row | None = None

    def _record(self, seen: np.ndarray | None, reward: float | None, success: bool | None) -> None:
        """An episode is first written once it has a step."""
        if not self._recorder:
            return
        if seen is None:
            if self._episode and self._row:
                verdict = self._row._replace(previous_actions=self._none, reward=reward, success=success)
                self._recorder.add(self._episode, [verdict])
            return
        state, images = self._safe.state_and_images(seen)
        before, self._row = self._row, Row(time.time(), state, self._commanded, reward, success, images)
        if self._episode:
            self._recorder.add(self._episode, [self._row])
        elif before and len(self._commanded):
            self._episode = RecordedEpisode(RowEncoder(self._recorder.layout))
            first = before._replace(previous_actions=self._none, reward=None, success=None)
            self._recorder.add(self._episode, [first, self._row])

    def _news(self) -> dict[str, Any]:
        known = [*self._safe.warnings.values(), self._recorder.failure if self._recorder else None]
        new = [warning for warning in known if warning and warning not in self._told]
        self._told.update(new)
        return {"warnings": new} if new else {}


def _number(message: dict[str, Any], key: str) -> float | None:
    if (value := message.pop(key, None)) is None:
        return None
    if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub" or not math.isfinite(np.ravel(value)[0]):
        raise UserError(f"{key} must be one finite number, or true or false.")
    return float(np.ravel(value)[0])
