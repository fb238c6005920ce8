"""The public way from a file, a folder or arrays to `Transitions`."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from reform_pl.data.transitions import Transitions
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.errors import UserError
from reform_pl.formats.csv_file import Decimal
from reform_pl.formats.fields import Columns, match_fields
from reform_pl.formats.npz import NpzFile
from reform_pl.formats.opening import existing_path, with_split_bags
from reform_pl.formats.pairing import FirstValues
from reform_pl.logs.ogbench_file import read_ogbench, read_origin
from reform_pl.logs.options import Id, LogOptions
from reform_pl.logs.reading import Reading, read_sources, together
from reform_pl.logs.rewards import RewardFunction

_OGBENCH_KEYS = {"observations", "actions", "terminals", "qpos"}
_AS_IT_COMES = LogOptions()


def load_transitions(
    source: Any,
    *,
    columns: Columns | None = None,
    action_low: ArrayLike | None = None,
    action_high: ArrayLike | None = None,
    decimal: Decimal | None = None,
    reward: str | RewardFunction | None = None,
    time_axis: Literal[0, 1] | None = None,
    cameras: Sequence[str] | None = None,
    image_size: int | tuple[int, int] | None = None,
    episode_ids: Sequence[Id] | None = None,
    drop_episodes: Sequence[Id] | None = None,
    mask: str | None = None,
    shift: Sequence[str] | None = None,
    first_values: FirstValues | None = None,
    message_types: Sequence[str | os.PathLike[str]] | None = None,
    skip_checks: Sequence[str] | None = None,
    repair_spikes: bool = True,
    unwrap_angles: bool = True,
    ogbench_id: str | None = None,
    task: Id | None = None,
) -> Transitions:
    """Read and check a file, a folder, a pattern, a mapping of arrays, a DataFrame, or a list of episodes or paths.

    The keywords are the `data.*` keys of docs/own-data.md. OGBench's files hold no rewards: they get those of `task`
    (1 unless given) in the world that `ogbench_id`, or else the file itself, names.
    """
    options = LogOptions(
        columns=columns,
        action_low=action_low,
        action_high=action_high,
        decimal=decimal,
        reward=reward,
        time_axis=time_axis,
        cameras=cameras,
        image_size=image_size,
        episode_ids=episode_ids,
        drop_episodes=drop_episodes,
        task=task,
        mask=mask,
        shift=shift,
        first_values=first_values,
        message_types=message_types,
        skip_checks=skip_checks,
        repair_spikes=repair_spikes,
        unwrap_angles=unwrap_angles,
    )
    if not ogbench_id:
        return read_log(source, options).transitions
    if given := [
        key for key, value in vars(options).items() if key != "task" and value is not getattr(_AS_IT_COMES, key)
    ]:
        raise UserError(f"{given[0]} is for your own logs, and ogbench_id names a benchmark's data.")
    return _read_ogbench(source, options, ogbench_id).transitions


def read_log(source: Any, options: LogOptions = _AS_IT_COMES) -> Reading:
    are_paths = (
        isinstance(source, list | tuple) and source and all(isinstance(one, str | os.PathLike) for one in source)
    )
    sources = with_split_bags(source) if are_paths else [source]
    readings = {
        place: _read_ogbench(one, options)
        for place, one in enumerate(sources)
        if options.reward is None and _is_ogbench(one, options.columns)
    }
    if places := [place for place in range(len(sources)) if place not in readings]:
        readings |= zip(places, read_sources([sources[place] for place in places], options), strict=False)
    return together([readings[place] for place in sorted(readings)], options.checks)


def _read_ogbench(source: Any, options: LogOptions, name: str | None = None) -> Reading:
    if isinstance(options.task, str) or replace(options, task=None).chooses_episodes:
        raise UserError(f"{source} is OGBench's. Its episodes cannot be chosen, and its task is a number from 1 to 5.")
    path = existing_path(Path(source))
    data = read_ogbench(path, OGBenchTask.parse(name or _ogbench_name(path), options.task))
    keys = {
        "observations": ["observations"],
        "actions": ["actions"],
        "episode_ends": ["terminals"],
        "rewards": ["qpos"],
    }
    return Reading(data, "OGBench", keys, [], str(path))


def _is_ogbench(source: Any, columns: Columns | None) -> bool:
    if not isinstance(source, str | os.PathLike) or not zipfile.is_zipfile(path := Path(source).expanduser()):
        return False
    keys = NpzFile(path).headers.keys()
    return keys >= _OGBENCH_KEYS and "rewards" not in match_fields(keys, columns)


def _ogbench_name(file: Path) -> str:
    if origin := read_origin(file):
        return origin["dataset"]
    if name := OGBenchTask.dataset_in(file.stem):
        return name
    raise UserError(
        f"{file} has no rewards, and has OGBench's keys. If it is OGBench's, name its dataset, as in "
        "ogbench_id='cube-single-noisy-v0' (or env=cube-single-noisy on the command line). If not, give data.reward."
    )
