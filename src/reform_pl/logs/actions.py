"""Whether logged actions are continuous, and between which bounds."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.checks import row_blocks
from reform_pl.errors import UserError

log = logging.getLogger(__name__)

# (low, high): each a number, one number for each dimension, or None to take it from the data.
Bounds = tuple[ArrayLike | None, ArrayLike | None]
_MOST_CATEGORIES = 64


def require_continuous(actions: np.ndarray) -> None:
    """By their values, not their type: a CSV file has no types, and a pixel's coordinates are whole numbers."""
    values: set[float] = set()
    for rows in row_blocks(len(actions), actions[:1].nbytes):
        block = actions[rows]
        if (block != np.round(block)).any() or len(values := values | set(np.unique(block))) > _MOST_CATEGORIES:
            return
    if len(values) < 2:
        return
    raise UserError(
        "The actions look discrete: they are all whole numbers. Flow policies need continuous actions. "
        "If these are quantities, not categories, say so by giving data.action_low and data.action_high."
    )


def action_bounds(actions: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest action [action_dim] that a policy may give."""
    least, most = actions.min(0), actions.max(0)
    low, high = _bound("action_low", bounds[0], least), _bound("action_high", bounds[1], most)
    if (wrong := np.flatnonzero(low > high)).size:
        at = wrong[0]
        raise UserError(f"In action dimension {at} the lower bound, {low[at]:g}, is above the upper, {high[at]:g}.")
    slack = 1e-4 * (high - low)
    if (beyond := np.flatnonzero((least < low - slack) | (most > high + slack))).size:
        at = beyond[0]
        log.warning(
            "Actions go beyond their bounds in %d of %d dimensions (number %d runs from %.4g to %.4g, with bounds "
            "%.4g and %.4g). Training clips them.",
            *(len(beyond), len(low), at, least[at], most[at], low[at], high[at]),
        )
    return low, high


def _bound(name: str, given: ArrayLike | None, observed: np.ndarray) -> np.ndarray:
    if given is None:
        return observed
    values = np.asarray(given, np.float32).reshape(-1)
    if len(values) not in (1, len(observed)):
        raise UserError(f"{name} has {len(values)} entries, but the data's actions have {len(observed)}.")
    # An environment may leave some dimensions unbounded.
    return np.where(np.isfinite(values), values, observed)
