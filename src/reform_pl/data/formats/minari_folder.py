"""Minari datasets, through the minari package."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from reform_pl.data.env_specs import check_recorded_spec
from reform_pl.data.formats.arrays import Arrays, InMemory, Log, Notes
from reform_pl.data.formats.fields import verdict_field
from reform_pl.data.spaces import entries, entry_names, flatten_observation, flattened_space, join_entries
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, import_extra
from reform_pl.utils.memory import Header, require_memory


def is_minari(path: Path) -> bool:
    folder = path.parent if path.name == "main_data.hdf5" else path / "data" if (path / "data").is_dir() else path
    marks = (folder / "main_data.hdf5", folder / "0")  # Of its HDF5 and Arrow storage.
    return (folder / "metadata.json").is_file() and any(mark.exists() for mark in marks)


def data_folder(path: Path) -> Path:
    """The folder with metadata.json, given it, its parent or a file in it."""
    for folder in (path / "data", path, path.parent):
        if (folder / "metadata.json").is_file():
            return folder
    raise UserError(f"{path} is not a Minari dataset: it has no data/metadata.json. Name one dataset, or one file.")


def read_metadata(path: Path) -> dict[str, Any]:
    file = data_folder(path) / "metadata.json"
    try:
        metadata = parsed_json(file.read_bytes(), file)
    except (OSError, ValueError) as error:
        raise UserError.damaged(file, error) from error
    if not isinstance(metadata, dict) or "dataset_id" not in metadata:
        raise UserError(f"{file} is not the metadata of a Minari dataset: it has no dataset_id.")
    return metadata


def read_minari(path: Path) -> Log:
    minari = import_extra("minari", "minari")
    metadata = read_metadata(path)
    if not {"observation_space", "action_space"} <= metadata.keys() and metadata.get("env_spec"):
        check_recorded_spec(metadata["env_spec"])  # Minari would build the environment to learn its spaces.
    try:
        return _read(minari.MinariDataset(data_folder(path)), path)
    except ImportError as error:
        raise UserError(f"Reading {path} needs a package that is not installed: {error}") from error
    except (OSError, KeyError, ValueError, AssertionError) as error:
        raise UserError(f"Minari cannot read {path}, which may be truncated or damaged: {error}") from error


def _read(dataset: Any, path: Path) -> Log:
    action_space = dataset.action_space
    is_dict = isinstance(action_space, gymnasium.spaces.Dict)
    boxes = [space for _, space in entries(action_space)] if is_dict else [action_space]
    if not all(isinstance(box, gymnasium.spaces.Box) and box.low.dtype.kind == "f" for box in boxes):
        raise UserError(f"{path} has discrete actions ({action_space}). Flow policies need float Boxes.")
    if not dataset.total_steps:
        raise UserError(f"{path} is empty: it has no episodes.")
    space = flattened_space(dataset.observation_space)
    header = Header((int(dataset.total_steps + dataset.total_episodes), *space.shape), np.dtype(space.dtype))
    require_memory([header], path)

    pieces: dict[str, Arrays] = {}
    for episode in dataset.iterate_episodes():
        observations = flatten_observation(episode.observations, dataset.observation_space, leading_axes=1)
        pieces[f"{path}, episode {episode.id}"] = InMemory(
            {
                "observations": observations.astype(space.dtype),
                "actions": join_entries(episode.actions, leading_axes=1),
                "rewards": episode.rewards,
                "terminations": episode.terminations,
                "truncations": episode.truncations,
                **{f"infos/{key}": values for key, values in (episode.infos or {}).items() if verdict_field(key)},
            }
        )
    names = {"observations": entry_names(dataset.observation_space), "actions": entry_names(action_space)}
    low, high = (np.concatenate([getattr(box, end).ravel() for box in boxes]) for end in ("low", "high"))
    return Log("Minari", pieces, True, (low, high), dict.fromkeys(pieces, Notes(entries=names)))
