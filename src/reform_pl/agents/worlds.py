"""Which parts of the world a log's skills are about, and whether it needs any."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.survey import Survey, survey
from reform_pl.data.automatic import usual_options
from reform_pl.data.contacts import STILL
from reform_pl.data.transitions import Transitions
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

# `auto` is for a log of so many steps, whose reward changes in under this fraction of them.
_FEWEST_STEPS, _STEPWISE = 100_000, 0.05
_DRIVEN = 0.75  # Actions explain more than this of each step of the robot's own parts, such as a gripper.


def choose_skills(data: Transitions) -> tuple[int, dict[str, Any]] | tuple[None, None]:
    """They are for joining many events, or the pieces of a body's wandering. One event puts a single part anywhere."""
    if len(data) >= _FEWEST_STEPS and np.mean(np.diff(data.rewards) != 0) < _STEPWISE:
        with suppress(UserError):
            found = _surveyed(data)
            wanders = found.roams and np.mean(data.rewards[data.episode_ends] == data.rewards.max()) < 0.5
            has_many_events = len(found.parts) > 1 and sum(found.events) >= SURVEY.long_episode * data.episodes
            if (wanders or has_many_events) and _follows(data, found):
                length = int(usual_options(world := _as_stored(found))["skills"])
                log.info("The episodes are long, and the reward follows these parts, so algo.skills=%d.", length)
                return length, world
    return None, None


def find_world(data: Transitions) -> dict[str, Any]:
    """The keywords of `Skills`, as plain values for a checkpoint."""
    return _as_stored(_surveyed(data))


def _as_stored(found: Survey) -> dict[str, Any]:
    log.info("%s", found.describe())
    return {"parts": list(map(list, found.parts)), "context": list(found.context), "roams": found.roams}


def _surveyed(data: Transitions) -> Survey:
    """Without the parts that are the robot's own, or that hardly ever move, unless there are no others."""
    if data.goals:
        raise UserError("algo.skills does not work with task=goals. experiment=plan does.")
    try:
        found = survey(data)
    except UserError as error:
        cause = getattr(error, "cause", "its reward is flat")
        raise UserError(f"algo.skills does not suit this log: {cause}.") from None
    pairs = zip(found.parts, found.events, strict=False)  # A body that roams has no events.
    kept = {part: count for part, count in pairs if count >= SURVEY.fewest_events and not _is_driven(data, part)}
    return replace(found, parts=tuple(kept), events=list(kept.values())) if kept else found


def _is_driven(data: Transitions, part: tuple[int, ...]) -> bool:
    steps, actions = np.diff(data.states[:, part], axis=0)[data.state_index], data.actions - data.actions.mean(0)
    explained = actions @ np.linalg.lstsq(actions, steps, rcond=None)[0]
    return bool((explained.var(0) > _DRIVEN * steps.var(0)).all())


def _follows(data: Transitions, found: Survey) -> bool:
    """Whether the reward changes only while a part moves. The algorithm would be blind to any other cause."""
    states = data.states[:, sum(found.parts, ())]
    rows = data.state_index[np.flatnonzero((np.diff(data.rewards) != 0) & (data.steps_left()[:-1] > 1))]
    rests = (abs(states[rows + 2] - states[rows]) < STILL * states.std(0)).all(1)
    return bool(rests.sum() <= _STEPWISE * len(rows))
