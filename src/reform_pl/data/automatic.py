"""What `auto` stands for: settings that are judged from the data."""

import logging
from typing import Any

import numpy as np

from reform_pl.data.transitions import Transitions

log = logging.getLogger(__name__)

# Consecutive actions correlate at about 0.9 in OGBench's clean data, where chunks help, and 0.5 in its noisy data,
# where a chunk is only more noise to clone.
_SMOOTH = 0.75
_LENGTH = 5
_MOST_PAIRS = 200_000
# A flow that sees a short log hundreds of times learns it by heart, and its samples leave the critic no choice.
_UPDATES_PER_TRANSITION = 0.3
_FEWEST_STEPS, MOST_STEPS = 6_000, 26_000
_STAGE_TO_STEPS = 4
# By how the world's parts move, if there are skills. Their values must carry across a long task. Steering climbs the
# nearest slope, which in a chunk's large ball is a critic's error, and among events must not lose the better kinds.
# A skill that is asked at every step dithers before a grasp, so `chunk` is the least.
_USUAL: dict[str, dict[str, Any]] = {
    "no skills": {"skills": None, "chunk": 1, "discount": 0.99, "candidates": 4, "max_shift": 1.5},
    "events": {"skills": 50, "chunk": 3, "discount": 0.997, "expectile": 0.95, "candidates": 64, "max_shift": 0.3},
    "roams": {"skills": 16, "chunk": 1, "discount": 0.997, "expectile": 0.95, "candidates": 64, "max_shift": None},
}
_MODESTY = 0.6  # The expectile is then 0.7 for single steps, and 0.9 for chunks of five.


def usual_options(world: dict[str, Any] | None) -> dict[str, Any]:
    return _USUAL["no skills" if not world else "roams" if world["roams"] else "events"]


def choose_expectile(chunk: int) -> float:
    """Each backup takes some noise for an advantage, so one that spans few steps must be modest."""
    return round(1 - _MODESTY / (1 + chunk), 3)


def action_correlation(data: Transitions) -> float:
    """Between consecutive actions of an episode, as a mean over the dimensions that vary."""
    rows = np.flatnonzero(~data.episode_ends[:-1])
    rows = rows[:: 1 + len(rows) // _MOST_PAIRS]
    if len(rows) < 2:
        return 0.0
    now, later = (actions - actions.mean(0) for actions in data.actions[[rows, rows + 1]].astype(np.float64))
    spread = now.std(0) * later.std(0)
    return float(np.mean((now * later).mean(0)[spread > 0] / spread[spread > 0])) if spread.any() else 0.0


def choose_chunk(data: Transitions, least: int = 1) -> int:
    correlation = action_correlation(data)
    chunk = _LENGTH if correlation >= _SMOOTH and len(data) >= 2 * _LENGTH * data.episodes else least
    log.info("Consecutive actions correlate at %.2f, so algo.chunk=%d.", correlation, chunk)
    return chunk


def choose_steps(transitions: int) -> int:
    return min(max(round(_UPDATES_PER_TRANSITION * transitions), _FEWEST_STEPS), MOST_STEPS)


def choose_bc_steps(transitions: int, steps: int) -> int:
    """A falling rate and weight decay allow twice the updates. A run of a few `steps` is a trial, and stays short."""
    return min(choose_steps(2 * transitions), _STAGE_TO_STEPS * steps)
