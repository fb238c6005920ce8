"""Minari datasets, through the minari package."""

import json
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from reform_pl.data.checks import as_finite_floats, as_observations
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.envs.observations import flatten_observation, flattened_space
from reform_pl.envs.recorded import check_recorded_spec
from reform_pl.errors import UserError, import_extra
from reform_pl.logs.actions import Bounds, action_bounds
from reform_pl.support.memory import Header, require_memory


def data_folder(path: Path) -> Path:
    """The folder with metadata.json, given it, its parent or a file in it."""
    for folder in (path / "data", path, path.parent):
        if (folder / "metadata.json").is_file():
            return folder
    raise UserError(f"{path} is not a Minari dataset: it has no data/metadata.json. Name one dataset, or one file.")


def read_metadata(path: Path) -> dict[str, Any]:
    file = data_folder(path) / "metadata.json"
    try:
        metadata = json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise UserError.damaged(file, error) from error
    if not isinstance(metadata, dict) or "dataset_id" not in metadata:
        raise UserError(f"{file} is not the metadata of a Minari dataset: it has no dataset_id.")
    return metadata


def read_minari(path: Path, bounds: Bounds = (None, None)) -> Transitions:
    minari = import_extra("minari", "minari")
    metadata = read_metadata(path)
    if not {"observation_space", "action_space"} <= metadata.keys() and metadata.get("env_spec"):
        check_recorded_spec(metadata["env_spec"])  # Minari would build the environment to learn its spaces.
    try:
        return _read(minari.MinariDataset(data_folder(path)), path, bounds)
    except (OSError, KeyError, ValueError, AssertionError, ImportError) as error:
        raise UserError(f"Minari cannot read {path}, which may be truncated or damaged: {error}") from error


def _read(dataset: Any, path: Path, bounds: Bounds) -> Transitions:
    action_space = dataset.action_space
    if not isinstance(action_space, gymnasium.spaces.Box) or action_space.dtype.kind != "f":
        raise UserError(f"{path} has discrete or structured actions ({action_space}). Flow policies need a float Box.")
    if not dataset.total_steps:
        raise UserError(f"{path} is empty: it has no episodes.")
    space = flattened_space(dataset.observation_space)
    header = Header((int(dataset.total_steps + dataset.total_episodes), *space.shape), np.dtype(space.dtype))
    require_memory([header], path)

    states = np.empty(*header)
    is_step, filled = np.ones(len(states), bool), 0
    actions, rewards, terminals = [], [], []
    for episode in dataset.iterate_episodes():
        count, where = len(episode.rewards), f"(episode {episode.id})"
        flat = flatten_observation(episode.observations, dataset.observation_space, leading_axes=1)
        states[filled : filled + count + 1] = as_observations(f"observations {where}", flat)
        filled += count + 1
        is_step[filled - 1] = False
        actions.append(as_finite_floats(f"actions {where}", np.reshape(episode.actions, (count, -1))))
        rewards.append(as_finite_floats(f"rewards {where}", np.reshape(episode.rewards, count)))
        terminals.append(np.reshape(episode.terminations, count).astype(bool))

    state_index, all_actions = row_numbers(filled)[is_step[:filled]], np.concatenate(actions)
    given = (
        action_space.low if bounds[0] is None else bounds[0],
        action_space.high if bounds[1] is None else bounds[1],
    )
    low, high = action_bounds(all_actions, given)
    return Transitions(
        states=states[:filled],
        state_index=state_index,
        actions=all_actions,
        rewards=np.concatenate(rewards),
        masks=(~np.concatenate(terminals)).astype(np.float32),
        episode_ends=~is_step[state_index + 1],
        action_low=low,
        action_high=high,
    )
