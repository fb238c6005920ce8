"""From one row per step (D4RL's layout) to `Transitions`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.checks import as_finite_floats, as_flags, as_observations, require_equal_lengths, row_blocks
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.errors import UserError
from reform_pl.formats.fields import FLAGS, VECTORS, Columns, locate_fields
from reform_pl.logs.actions import Bounds, action_bounds, require_continuous
from reform_pl.support.memory import Header, require_memory


class Arrays(Protocol):
    """Named arrays whose sizes are known before they are read."""

    headers: dict[str, Header]

    def __getitem__(self, key: str) -> np.ndarray: ...


class InMemory:
    def __init__(self, arrays: Mapping[str, ArrayLike]) -> None:
        self._arrays = {}
        for key, values in arrays.items():
            try:
                self._arrays[str(key)] = np.asarray(values)
            except ValueError:  # Ragged; it matters only if the key is used.
                self._arrays[str(key)] = np.empty(len(values), object)  # type: ignore[arg-type]
        self.headers = {key: Header(array.shape, array.dtype) for key, array in self._arrays.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        return self._arrays[key]


def read_flat(
    arrays: Arrays,
    where: Path | str,
    *,
    columns: Columns | None = None,
    bounds: Bounds = (None, None),
    resets_at_terminals: bool = True,
) -> Transitions:
    """Without next observations, row i is paired with row i + 1, which drops timeout rows and the last row."""
    keys = locate_fields(list(arrays.headers), columns, where)
    headers = {key: arrays.headers[key] for parts in keys.values() for key in parts}
    require_equal_lengths({key: sum(header.shape[:1]) for key, header in headers.items()})
    if not any(header.shape[:1] > (0,) for header in headers.values()):
        raise UserError(f"{where} is empty: it has the right fields, but no rows.")
    if not isinstance(arrays, InMemory):
        require_memory(headers.values(), where)

    def field(name: str) -> np.ndarray:
        return _read_field(arrays, name, keys[name])

    actions = field("actions")
    if bounds[0] is None or bounds[1] is None:
        require_continuous(actions)
    actions = as_finite_floats("actions", actions)
    if actions.ndim != 2:
        raise UserError(f"actions must be [rows, action_dim], but their shape is {actions.shape}.")
    low, high = action_bounds(actions, bounds)
    rewards = as_finite_floats("rewards", field("rewards"))

    flags = {name: as_flags(name, field(name)) for name in FLAGS if name in keys}
    terminals = flags["terminals"]
    timeouts = flags.get("timeouts", np.zeros_like(terminals))
    masks = flags.get("masks", ~terminals)
    # Beside masks, as in OGBench and FQL, `terminals` marks every end, with or without value after it.
    timeouts = timeouts | (terminals & masks)
    if "episodes" in keys:
        timeouts |= _last_rows(field("episodes"), "next_observations" in keys) & ~terminals
    ends = timeouts | (terminals & resets_at_terminals)

    states = as_observations("observations", field("observations"))
    if "next_observations" in keys:
        following = as_observations("next_observations", field("next_observations"))
        states, state_index, jumps = _interleave(states, following)
        if "timeouts" not in keys and "episodes" not in keys:
            ends |= jumps
    else:
        kept = ~timeouts
        kept[-1] = False
        ends[:-1] |= ~kept[1:]
        state_index = row_numbers(len(kept))[kept]
        actions, rewards, masks, ends = actions[kept], rewards[kept], masks[kept], ends[kept]
    ends[-1:] = True
    return Transitions(
        states=states,
        state_index=state_index,
        actions=actions,
        rewards=rewards,
        masks=masks.astype(np.float32),
        episode_ends=ends,
        action_low=low,
        action_high=high,
    )


def _read_field(arrays: Arrays, name: str, keys: list[str]) -> np.ndarray:
    """[rows, ...] for observations and actions, and [rows] for the rest."""
    parts = [arrays[key] for key in keys]
    if name in VECTORS:
        parts = [part[:, None] if part.ndim == 1 else part for part in parts]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    if parts[0].size != len(parts[0]):
        raise UserError(f"{name} must hold one value for each row, but its shape is {parts[0].shape}.")
    return parts[0].reshape(-1)


def _last_rows(episodes: np.ndarray, any_order: bool) -> np.ndarray:
    if episodes.dtype.kind == "f":
        as_finite_floats("episodes", episodes)
    last = np.append(episodes[1:] != episodes[:-1], True)
    ids, counts = np.unique(episodes[last], return_counts=True)
    if counts.max() > 1 and not any_order:
        raise UserError(
            f"The rows of episode {ids[counts.argmax()]} are not together. Sort the rows by episode and time; "
            "if several logs were joined, give each episode its own id."
        )
    return last


def _interleave(observations: np.ndarray, following: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One array in which each observation is followed by its successor, where each row sits in it, and which rows
    do not lead to the next one."""
    if following.shape != observations.shape:
        raise UserError(f"next_observations has shape {following.shape}, but observations has {observations.shape}.")
    count = len(observations)
    jumps = np.ones(count, bool)
    for rows in row_blocks(count - 1, observations[0].nbytes):
        differs = following[rows] != observations[rows.start + 1 : rows.stop + 1]
        jumps[rows] = differs.reshape(len(differs), -1).any(1)
    index = row_numbers(count)
    index[1:] += np.cumsum(jumps[:-1], dtype=index.dtype)
    states = np.empty((index[-1] + 2, *observations.shape[1:]), observations.dtype)
    for rows in row_blocks(count, observations[0].nbytes):
        states[index[rows] + 1] = following[rows]
        states[index[rows]] = observations[rows]
    return states, index, jumps
