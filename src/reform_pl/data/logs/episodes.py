"""The one place that decides where episodes end, and what follows each step."""

from dataclasses import replace

import numpy as np

from reform_pl.data.array_checks import row_blocks
from reform_pl.data.cameras import Cameras
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.acting import Bounds, action_bounds, require_continuous
from reform_pl.data.logs.order import (
    END_FLAGS,
    clock_breaks,
    counter_breaks,
    in_order,
    strand_ends,
    without_padding,
)
from reform_pl.data.logs.resets import without_autoresets
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.utils.errors import UserError

_FOR_TRANSITIONS = ("observations", "next_observations", "actions", "rewards", "pieces", "acted", "followed", "weights")


def in_episodes(source: LogSource, checks: Checks, first: int = 0) -> Steps:
    """In order, and with more fields: `ends` and `gaps` (see `_ends`), and `episode`, which counts from `first`.

    `lasts` are the `ends`, and those that only a next observation shows.
    """
    steps = without_autoresets(in_order(without_padding(source.steps, checks)), checks)
    if source.located.cameras and "next_observations" in steps:
        # A frame's successor is the next row's, so it must be for states too.
        cuts = {"episode_ends": steps.flag("episode_ends") | _jumps(steps)}
        steps = replace(steps, fields={k: v for k, v in (steps.fields | cuts).items() if k != "next_observations"})
    ends, gaps, strays = _ends(steps, checks)
    lasts = ends | _jumps(steps) if "next_observations" in steps and not _is_delimited(steps) else ends
    episode = first + np.cumsum(lasts, dtype=np.int32) - lasts
    added = {"ends": ends, "lasts": lasts, "gaps": gaps, "episode": episode.astype(np.int32)}
    if strays.any():  # Their actions are missing values, like any other.
        added |= {"acted": steps["acted"] | strays, "flawed": steps["flawed"] | strays}
        added["actions"] = np.where(strays[:, None], np.float32("nan"), steps["actions"])
        if "rewards" in steps:
            added["rewards"] = np.where(strays & steps["unrewarded"], np.float32("nan"), steps["rewards"])
    steps = replace(steps, fields=steps.fields | added)
    return steps.leaving_out(steps.flag("left_out"))


def to_transitions(steps: Steps, bounds: Bounds, options: LogOptions, cameras: Cameras | None) -> Transitions:
    """A step is kept if the observation after it is known, or if it is terminal and needs none.

    `steps` is emptied of what is not needed, for its memory.
    """
    acted, ends, terminals = steps["acted"], steps["ends"] | steps["gaps"], steps["terminal"]
    # A row with only the final observation speaks for the step that led to it.
    terminals = terminals | (np.append(~acted[1:], False) & ~ends & np.roll(terminals, -1))
    left_out, index = steps.flag("left_out"), cameras.index if cameras else None
    for name in steps.fields.keys() - set(_FOR_TRANSITIONS):
        del steps.fields[name]
    if left_out.all():
        raise UserError("No row of the log is left.")
    if left_out.any():
        steps, ends, terminals = steps.select(~left_out), ends[~left_out], terminals[~left_out]
        acted, index = steps["acted"], None if index is None else index[~left_out]
    rewards = terminals.astype(np.float32) - 1 if options.reward_rule else steps.fields.get("rewards")
    if "next_observations" in steps:
        kept, ends = acted & (steps["followed"] | terminals), ends | _jumps(steps)
    else:
        kept = acted & (terminals | ~ends)
    data = _assemble(steps, bounds, kept, ends, terminals, rewards, options.checks)
    if "weights" in steps and (weights := steps["weights"][kept]).any() and not weights.all():
        found = "A recording has one observation for each chunk, so only each chunk's first step is sampled."
        options.checks.repaired(Check.TWO_RATES, f"{found} reform_pl.Client sends every observation.")
        data = replace(data, weights=weights)
    if cameras is None or index is None:
        return data
    index = np.append(index, index[-1])[: len(data.states)]
    return replace(data, states=data.states[:, : cameras.parts.vector_dim], cameras=replace(cameras, index=index))


def to_transitions_as_d4rl(steps: Steps, bounds: Bounds, *, resets_at_terminals: bool = True) -> Transitions:
    """D4RL's rule, which drops every timeout row and the last row, terminal or not."""
    flagged = steps.flag("terminals" if "terminals" in steps else "dones")
    terminals = ~steps["masks"] if "masks" in steps else flagged
    timeouts = steps.flag("timeouts") | (flagged & ~terminals) | (strand_ends(steps) & ~flagged)
    ends, kept = timeouts | (flagged & resets_at_terminals), np.ones(len(steps), bool)
    if "next_observations" not in steps:
        kept = np.append(~timeouts[:-1], False)
    elif "timeouts" not in steps and "episodes" not in steps:
        ends |= _jumps(steps, tolerance=0)
    return _assemble(steps, bounds, kept, ends, terminals, steps.fields.get("rewards"), Checks.of_a_benchmark())


def _is_delimited(steps: Steps) -> bool:
    return steps.pieces_are_episodes or "episodes" in steps


def _ends(steps: Steps, checks: Checks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[rows] each: episodes' last rows, those after which steps are missing, and others that have no action."""
    acted, ends, flagged = steps["acted"], strand_ends(steps), steps.flag(*END_FLAGS)
    if steps.pieces_are_episodes:  # Their flags may come and go with success.
        flagged[:] = False
    elif "episodes" in steps:  # A flag may stay set over an episode's last rows.
        flagged &= ~np.roll(flagged, -1)
    # An end that is flagged on the last step includes the final observation after it.
    early = flagged & ~ends & np.append(~acted[1:], False)
    ends |= (flagged & ~early) | np.roll(early, 1) | np.roll(steps.flag("episode_starts"), -1)
    restarts, gaps = counter_breaks(steps, ends)
    ends |= restarts
    has_marks = _is_delimited(steps) or (ends & ~strand_ends(steps)).any()
    restarts, pauses = clock_breaks(steps, ends)
    if Check.PAUSES not in checks:
        gaps = np.zeros_like(gaps)
    elif (gaps := gaps | pauses | (restarts & has_marks)).any():
        row = int(steps["rows"][gaps.argmax()])
        found = f"The step counter or the clock skips in {gaps.sum():,} places, first after row {row:,} of"
        checks.repaired(Check.PAUSES, f"{found} {steps.origin(int(gaps.argmax()))}. No transition is made across them.")
    if not has_marks:
        ends |= restarts

    strays = ~acted & ~ends
    # Where nothing else marks them, lone rows without an action are episodes' last, if the log's last is one too.
    if not has_marks and not restarts.any() and not acted[ends].any() and not (strays & np.roll(~acted, -1)).any():
        return ends | strays, gaps, np.zeros_like(strays)
    return ends, gaps, strays


def _jumps(steps: Steps, tolerance: float = 1e-4) -> np.ndarray:
    """[rows]: whose next observation is not the observation of the row after it."""
    observations, following = steps["observations"], steps["next_observations"]
    if following.shape != observations.shape:
        raise UserError(f"next_observations has shape {following.shape}, but observations has {observations.shape}.")
    jumps = np.ones(len(steps), bool)
    for rows in row_blocks(len(steps) - 1, observations[0].nbytes):
        said, found = following[rows], observations[rows.start + 1 : rows.stop + 1]
        differs = said != found
        if tolerance and said.dtype.kind == "f":  # NaN differs from nothing.
            differs &= np.abs(said - found) > tolerance * (1e-3 + np.abs(found))
        jumps[rows] = differs.reshape(len(differs), -1).any(1)
    return jumps


def _assemble(
    steps: Steps,
    bounds: Bounds,
    kept: np.ndarray,
    ends: np.ndarray,
    terminals: np.ndarray,
    rewards: np.ndarray | None,
    checks: Checks,
) -> Transitions:
    states, index = steps["observations"], row_numbers(len(steps))
    if "next_observations" in steps:
        states, index = _interleave(states, steps["next_observations"], _jumps(steps, tolerance=0))
    elif kept[-1]:  # A terminal step's next observation is never used, but needs a row.
        states = np.concatenate([states, states[-1:]])
    taken = steps["actions"] if steps["acted"].all() or not kept.any() else steps["actions"][steps["acted"]]
    if bounds[0] is None or bounds[1] is None:
        require_continuous(taken)
    low, high = action_bounds(taken, bounds, checks)
    rows = slice(None) if kept.all() else kept
    return Transitions(
        states=states,
        state_index=index[rows],
        actions=steps["actions"][rows],
        rewards=(np.zeros(len(steps), np.float32) if rewards is None else rewards)[rows],
        masks=(~terminals[rows]).astype(np.float32),
        episode_ends=(ends | np.append(~kept[1:], True))[rows],
        action_low=low,
        action_high=high,
        has_rewards=rewards is not None,
    )


def _interleave(observations: np.ndarray, following: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One array in which each observation is followed by its successor, and where each row sits in it."""
    index = row_numbers(len(observations))
    index[1:] += np.cumsum(jumps[:-1], dtype=index.dtype)
    states = np.empty((index[-1] + 2, *observations.shape[1:]), observations.dtype)
    for rows in row_blocks(len(observations), observations[0].nbytes):
        states[index[rows] + 1] = following[rows]
        states[index[rows]] = observations[rows]
    return states, index
