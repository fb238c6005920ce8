"""The one place that decides where episodes end, which ends are terminals, and what follows each step."""

import logging
from dataclasses import replace

import numpy as np

from reform_pl.data.cameras import Cameras
from reform_pl.data.checks import row_blocks
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.errors import UserError
from reform_pl.logs.actions import Bounds, action_bounds, require_continuous
from reform_pl.logs.options import LogOptions
from reform_pl.logs.order import END_FLAGS, counter_breaks, in_order, strand_ends, without_padding
from reform_pl.logs.steps import Source, Steps

log = logging.getLogger(__name__)


def in_episodes(source: Source, options: LogOptions, first: int = 0) -> Steps:
    """In order, and with more fields: `ends` and `gaps` (see `_ends`), and `episode`, which counts from `first`."""
    steps = source.steps
    if options.version == 1:  # Release 0.1 took the rows as they came.
        added = {"episode": np.full(len(steps), first, np.int32)}
        return replace(steps, fields=steps.fields | added)
    steps = in_order(without_padding(steps))
    if source.located.cameras and "next_observations" in steps:
        # A frame's successor is the next row's, so it must be for states too.
        cuts = {"episode_ends": steps.flag("episode_ends") | _jumps(steps)}
        steps = replace(steps, fields={k: v for k, v in (steps.fields | cuts).items() if k != "next_observations"})
    ends, gaps, strays = _ends(steps)
    lasts = ends
    if "next_observations" in steps and not _is_delimited(steps):
        flawed = steps["flawed"]
        lasts = ends | (_jumps(steps) & ~flawed & ~np.roll(flawed, -1))
    episode = first + np.cumsum(lasts, dtype=np.int32) - lasts
    added = {"ends": ends, "gaps": gaps, "flawed": steps["flawed"] | strays, "episode": episode.astype(np.int32)}
    return replace(steps, fields=steps.fields | added)


def to_transitions(
    steps: Steps, bounds: Bounds, reward_rule: str | None = None, cameras: Cameras | None = None
) -> Transitions:
    """A step is kept if the observation after it is known, or if it is terminal and needs none."""
    acted, ends, gaps = steps["acted"], steps["ends"], steps["gaps"]
    # A row with only the final observation speaks for the step that led to it.
    leads_to_final = np.append(~acted[1:], False) & ~ends & ~gaps
    if reward_rule == "end":
        if "next_observations" in steps and not _is_delimited(steps):
            ends = ends | _jumps(steps)
        terminals = ends & ~steps.flag("failed")
    elif reward_rule == "success":
        if "success" not in steps:
            raise UserError("data.reward=success needs a column of successes. Name it: data.columns.success=NAME")
        terminals = steps["success"]
    else:
        terminals = _terminals(steps)
    terminals = terminals | (leads_to_final & np.roll(terminals, -1))
    rewards = terminals.astype(np.float32) - 1 if reward_rule else steps.fields.get("rewards")

    if gaps.any():
        log.warning("The step column skips in %d places. No transition is made across them.", gaps.sum())
    ends = ends | gaps
    if "next_observations" in steps:
        kept, ends = acted & (steps["followed"] | terminals), ends | _jumps(steps)
    else:
        kept = acted & (terminals | ~ends)
    data = _assemble(steps, bounds, kept, ends, terminals, rewards)
    if cameras is None:
        return data
    index = np.append(cameras.index, cameras.index[-1])[: len(data.states)]
    return replace(data, states=data.states[:, : cameras.parts.vector_dim], cameras=replace(cameras, index=index))


def to_transitions_as_d4rl(steps: Steps, bounds: Bounds, *, resets_at_terminals: bool = True) -> Transitions:
    """D4RL's rule, which drops every timeout row and the last row, terminal or not. Release 0.1 read all logs so."""
    flagged = steps.flag("terminals" if "terminals" in steps else "dones")
    terminals = ~steps["masks"] if "masks" in steps else flagged
    timeouts = steps.flag("timeouts") | (flagged & ~terminals) | (strand_ends(steps) & ~flagged)
    ends, kept = timeouts | (flagged & resets_at_terminals), np.ones(len(steps), bool)
    if "next_observations" not in steps:
        kept = np.append(~timeouts[:-1], False)
    elif "timeouts" not in steps and "episodes" not in steps:
        ends |= _jumps(steps, tolerance=0)
    return _assemble(steps, bounds, kept, ends, terminals, steps.fields.get("rewards"))


def _terminals(steps: Steps) -> np.ndarray:
    """[rows]: after which steps no value follows."""
    if "masks" in steps:  # As in OGBench and FQL, the other flags then only end episodes.
        return ~steps["masks"]
    if "terminals" in steps:  # Even on the last step that the time limit allows.
        return steps["terminals"]
    return steps.flag("dones") & ~steps.flag("timeouts")


def _is_delimited(steps: Steps) -> bool:
    return steps.pieces_are_episodes or "episodes" in steps


def _ends(steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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

    strays = ~acted & ~ends
    if strays.any() and not (_is_delimited(steps) or (ends & ~strand_ends(steps)).any()):
        log.warning("%d rows have no action. Each is taken for the end of an episode.", strays.sum())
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
        if tolerance and said.dtype.kind == "f":
            differs &= np.abs(said - found) > tolerance * (1e-3 + np.abs(found))
        jumps[rows] = differs.reshape(len(differs), -1).any(1)
    return jumps


def _assemble(
    steps: Steps, bounds: Bounds, kept: np.ndarray, ends: np.ndarray, terminals: np.ndarray, rewards: np.ndarray | None
) -> Transitions:
    states, index = steps["observations"], row_numbers(len(steps))
    if "next_observations" in steps:
        states, index = _interleave(states, steps["next_observations"], _jumps(steps, tolerance=0))
    elif kept[-1]:  # A terminal step's next observation is never used, but needs a row.
        states = np.concatenate([states, states[-1:]])
    taken = steps["actions"] if steps["acted"].all() or not kept.any() else steps["actions"][steps["acted"]]
    if bounds[0] is None or bounds[1] is None:
        require_continuous(taken)
    low, high = action_bounds(taken, bounds)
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
