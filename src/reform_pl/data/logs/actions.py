"""Whether logged actions are continuous, and between which bounds."""

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.log_checks import Check, Checks
from reform_pl.utils.errors import UserError

# (low, high): each a number, one number for each dimension, or None to take it from the data.
Bounds = tuple[ArrayLike | None, ArrayLike | None]
_MOST_CATEGORIES = 64
_MOST_CLIPPED = 0.6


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


def action_bounds(actions: np.ndarray, bounds: Bounds, checks: Checks) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest action [action_dim] that a policy may give."""
    least, most = actions.min(0), actions.max(0)
    low, high = _bound("action_low", bounds[0], least), _bound("action_high", bounds[1], most)
    if (wrong := np.flatnonzero(low > high)).size:
        at = wrong[0]
        raise UserError(f"In action dimension {at} the lower bound, {low[at]:g}, is above the upper, {high[at]:g}.")
    slack = 1e-4 * (high - low)
    if Check.ACTION_BOUNDS in checks and (beyond := np.flatnonzero((least < low - slack) | (most > high + slack))).size:
        fractions = ((actions[:, beyond] < (low - slack)[beyond]) | (actions[:, beyond] > (high + slack)[beyond])).mean(
            0
        )
        at = beyond[fractions.argmax()]
        found = (
            f"Actions go beyond their bounds in {len(beyond)} of {len(low)} dimensions (number {at} runs from "
            f"{least[at]:.4g} to {most[at]:.4g}, with bounds {low[at]:.4g} and {high[at]:.4g})."
        )
        if fractions.max() > _MOST_CLIPPED:
            remedy = "Are the units the same? data.action_low and data.action_high set the bounds."
            raise checks.refusal(
                Check.ACTION_BOUNDS, f"{found} {fractions.max():.0%} of them would be clipped. {remedy}"
            )
        checks.repaired(Check.ACTION_BOUNDS, f"{found} Training clips them.", is_optional=False)
    return low, high


def _bound(name: str, given: ArrayLike | None, observed: np.ndarray) -> np.ndarray:
    if given is None:
        return observed
    values = np.asarray(given, np.float32).reshape(-1)
    if len(values) not in (1, len(observed)):
        raise UserError(f"{name} has {len(values)} entries, but the data's actions have {len(observed)}.")
    # An environment may leave some dimensions unbounded.
    return np.where(np.isfinite(values), values, observed)
