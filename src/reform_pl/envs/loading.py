"""The public way from a file, a folder or arrays to `Transitions`. OGBench's files need its simulator for rewards."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from reform_pl.data.formats.fields import Columns, match_fields
from reform_pl.data.formats.npz import NpzFile
from reform_pl.data.formats.opening import with_split_bags
from reform_pl.data.log_options import Decimal, FirstValues, Id, LogOptions, RewardFunction
from reform_pl.data.logs.reading import Reading, read_sources, together
from reform_pl.data.transitions import Transitions
from reform_pl.envs.collecting import read_origin
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.envs.ogbench.files import read_ogbench
from reform_pl.storage.files import existing_path
from reform_pl.utils.errors import UserError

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
    error_codes: Sequence[float] | None = None,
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
    given = locals()
    options = LogOptions(**{field.name: given[field.name] for field in fields(LogOptions) if field.name in given})
    if not ogbench_id:
        return read_log(source, options).transitions
    if others := [key for key, one in vars(options).items() if key != "task" and one is not getattr(_AS_IT_COMES, key)]:
        raise UserError(f"{others[0]} is for your own logs, and ogbench_id names a benchmark's data.")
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
