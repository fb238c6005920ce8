"""Whether a log's actions are continuous, within which bounds, and the ones taken at their observations."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.formats.fields import Field
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.evidence import explained, step_rows, unexplained
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.schema import labels
from reform_pl.data.statistics import find_targets, mean_square_differences
from reform_pl.data.suspects import FEWEST_ROWS, sampled
from reform_pl.data.transitions import Transitions
from reform_pl.utils.errors import UserError, abridged, setting

# (low, high): each a number, one number for each dimension, or None to take it from the data.
Bounds = tuple[ArrayLike | None, ArrayLike | None]
_MOST_CATEGORIES = 64
_MOST_CLIPPED = 0.6
_SHIFTABLE: tuple[Field, ...] = ("actions", "rewards")
_CLEARLY = 0.02  # Of a variance.
_A_POLICY = 0.15  # The most that a line leaves of a controller's actions, if it can give exactly zero.
_SAME = 0.05  # An action is a copy of an entry of the state if it differs by under this fraction of the entry's step.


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
        values = actions[:, beyond]
        fractions = ((values < (low - slack)[beyond]) | (values > (high + slack)[beyond])).mean(0)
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


def within(data: Transitions, ranges: list[list[float]], names: list[str], checks: Checks) -> Transitions:
    """With bounds that a lone far command does not set. Each of `ranges` is an entry, and its lowest and highest."""
    low, high = data.action_low.copy(), data.action_high.copy()
    for entry, *both in ranges:
        low[int(entry)], high[int(entry)] = both
    spans = abridged([f"{names[int(entry)]} between {least:.4g} and {most:.4g}" for entry, least, most in ranges])
    checks.repaired(Check.SPIKES, f"Nothing responds to a few far commands. They set no bounds, which keep {spans}.")
    return replace(data, action_low=low, action_high=high)


def _bound(name: str, given: ArrayLike | None, observed: np.ndarray) -> np.ndarray:
    if given is None:
        return observed
    values = np.asarray(given, np.float32).reshape(-1)
    if len(values) not in (1, len(observed)):
        raise UserError(f"{name} has {len(values)} entries, but the data's actions have {len(observed)}.")
    # An environment may leave some dimensions unbounded.
    return np.where(np.isfinite(values), values, observed)


def shifted(steps: Steps, options: LogOptions) -> Steps:
    """With the fields of `data.shift` from the next row. An episode's last row then has only its observation."""
    names = [options.shift] if isinstance(options.shift, str) else list(options.shift or ())
    if not names:
        return steps
    if wrong := [name for name in names if name not in _SHIFTABLE or name not in steps.fields]:
        raise UserError(f"data.shift has {wrong[0]}. It takes actions, and rewards if the log has them.")
    lasts = steps["ends"] | steps["gaps"]
    changed = {
        name: np.where(lasts.reshape(-1, *[1] * (steps.fields[name].ndim - 1)), 0, np.roll(steps.fields[name], -1, 0))
        for name in names
    }
    changed["acted"] = ~lasts & (np.roll(steps["acted"], -1) if "actions" in names else steps["acted"])
    changed["flawed"] = np.isnan(changed.get("actions", steps["actions"])).any(1) | (
        steps["flawed"] & ~np.isnan(steps["actions"]).any(1)
    )
    if "rewards" in changed:
        changed["flawed"] |= np.isnan(changed["rewards"])
    elif "rewards" in steps:  # What ends the task is often rewarded in its last row alone.
        final = np.where(steps["ends"] & steps.flag("terminals", "dones"), steps["rewards"], 0)
        changed["rewards"] = steps["rewards"] + np.roll(final, -1) * ~lasts
    return replace(steps, fields=steps.fields | changed)


def refuse_late_actions(source: LogSource, options: LogOptions) -> None:
    """Where a row holds what led to it, an episode's first has no action, and zeros or nothing stand in for one."""
    steps = source.steps
    firsts = np.flatnonzero(np.append(True, steps["ends"][:-1]) & ~steps["ends"])
    if Check.LATE_ACTIONS not in options.checks or options.shift or not len(firsts):
        return

    def are_blank(rows: np.ndarray) -> np.ndarray:
        return ~np.nan_to_num(steps["actions"][rows]).any(1)

    others = sampled(np.setdiff1d(step_rows(steps), firsts, assume_unique=True), steps["actions"].shape[1])
    if (
        len(others) < FEWEST_ROWS
        or not are_blank(firsts).all()
        or are_blank(np.append(firsts + 1, others)).mean() > 0.1
    ):
        return
    rewards = np.nan_to_num(steps["rewards"]) if "rewards" in steps else np.zeros(len(steps))
    rewards_are_late = len(firsts) > 2 and not rewards[firsts].any() and rewards[firsts + 1].all()
    is_dreamers = "episode_starts" in steps and "episode_ends" in steps and steps["acted"][steps["ends"]].all()
    is_late = rewards_are_late
    if source.has_vectors("observations"):  # A run that starts on its set point has no first cost either.
        is_late = _next_action_is_the_cause(steps, others, 1 if rewards_are_late else 0.5)
    if is_dreamers or is_late:
        raise options.checks.refusal(
            Check.LATE_ACTIONS,
            f"In {source.leader}, each row seems to hold the action that led to it: every episode starts with none.",
            "To pair each observation with what followed it: "
            + setting("data.shift", [name for name in _SHIFTABLE if name in steps]),
        )


def _next_action_is_the_cause(steps: Steps, rows: np.ndarray, fraction: float) -> bool:
    """Whether a row's own action explains of its step under this `fraction` of what the next row's does.

    That is also so where the next action answers the step, but then its own row's state tells it.
    """
    rows = sampled(rows[steps["acted"][rows + 1]], steps["observations"].shape[1])
    if len(rows) < FEWEST_ROWS:
        return False
    (now, later), (own, following) = (
        np.nan_to_num(steps[key][[rows, rows + 1]]) for key in ("observations", "actions")
    )

    by_next, by_own = (explained(later - now, now, one).clip(min=0).mean() for one in (following, own))
    if by_own > fraction * by_next - _CLEARLY:
        return False
    return bool(unexplained(following, later).mean() >= min(_A_POLICY, unexplained(following, now).mean()))


def refuse_copied_states(source: LogSource, checks: Checks) -> None:
    """A policy that learns to command where the robot already is never moves."""
    if Check.COPIED_STATES not in checks or not source.has_vectors("observations"):
        return
    states, actions = source.steps["observations"], source.steps["actions"]
    if len(rows := sampled(step_rows(source.steps), states.shape[1] + actions.shape[1])) < FEWEST_ROWS:
        return
    motion = np.square(states[rows + 1] - states[rows], dtype=np.float64).mean(0)
    motion = np.minimum(motion, 4 * states[rows].var(0))  # A leap in an episode's last row is no motion of these.
    copies = (mean_square_differences(actions[rows], states[rows]) < _SAME**2 * motion) & (motion > 0)
    if copies.any():  # A command may follow a measurement, as a battery's does the load. Something else then responds.
        others, copied = ~copies.any(0), copies.any(1)
        responses = (states[rows + 1] - states[rows])[:, others]
        copies[copied] &= (explained(actions[rows][:, copied], states[rows][:, others], responses) < 0.5)[:, None]
    # Where the rest move the robot, an entry that is copied merely holds something, or is a goal that is told back.
    is_target = np.isin(np.arange(actions.shape[1]), [entry for entry, *_ in find_targets(actions[rows], states[rows])])
    moves = (np.ptp(actions[rows], axis=0) > 0) & ~copies.any(1)
    if copies.any() and (2 * copies.any(1).sum() > copies.any(1).sum() + moves.sum() or (is_target & moves).any()):
        taken, seen = (labels(source.located.naming[field]) for field in ("actions", "observations"))
        pairs = [f"{taken[entry]} = {seen[copies[entry].argmax()]}" for entry in np.flatnonzero(copies.any(1))]
        raise checks.refusal(
            Check.COPIED_STATES,
            f"In {source.leader}, actions equal the state in their own row, so a policy would learn to stay where it "
            f"is: {abridged(pairs)}. If that state only echoes the command, leave it out of data.columns.observations.",
            f"To take the next state as the action: {setting('data.shift', ['actions'])}",
        )
