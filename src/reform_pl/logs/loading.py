"""The public way from a file, a folder or arrays to `Transitions`."""

import logging
import math
import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.cameras import resized
from reform_pl.data.transitions import Transitions, joined
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.errors import UserError
from reform_pl.formats.csv_file import Decimal
from reform_pl.formats.fields import Columns, match_fields, named_by_user, suffix
from reform_pl.formats.npz import NpzFile
from reform_pl.formats.opening import existing_path, open_log
from reform_pl.logs.actions import Bounds
from reform_pl.logs.cameras import read_cameras
from reform_pl.logs.doubts import warn_if_resets_are_unmarked, warn_if_rewards_say_nothing
from reform_pl.logs.episodes import to_transitions, to_transitions_as_d4rl
from reform_pl.logs.ogbench_file import read_ogbench, read_origin
from reform_pl.logs.rewards import RULES, RewardFunction, relabelled, reward_function
from reform_pl.logs.steps import gather_steps

log = logging.getLogger(__name__)

# Raised whenever some log comes to be read differently. Runs record it; those of release 0.1 have none.
READING_VERSION = 2
_OGBENCH_KEYS = {"observations", "actions", "terminals", "qpos"}


@dataclass(frozen=True)
class Reading:
    """What was made of a log, and how."""

    transitions: Transitions
    layout: str
    keys: dict[str, list[str]]  # The columns of each field.
    ignored: list[str]

    def summary(self) -> str:
        fields = "; ".join(f"{name} from {abridged(keys)}" for name, keys in self.keys.items())
        ignored = f" Ignored: {abridged(self.ignored)}." if self.ignored else ""
        return f"Read as {self.layout}: {fields}.{ignored}"


def abridged(names: list[str], most: int = 6) -> str:
    return ", ".join(names) if len(names) <= most else f"{names[0]}, {names[1]}, ..., {names[-1]} ({len(names)})"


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
    ogbench_id: str | None = None,
    task: int | None = None,
) -> Transitions:
    """Read and check a file, a folder, a pattern, a mapping of arrays, a DataFrame, or a list of episodes or paths.

    The keywords are the `data.*` keys of docs/own-data.md. OGBench's files hold no rewards: they get those of `task`
    (1 unless given) in the world that `ogbench_id`, or else the file itself, names.
    """
    if ogbench_id or (reward is None and _is_ogbench(source, columns)):
        path = existing_path(Path(source))
        return read_ogbench(path, OGBenchTask.parse(ogbench_id or _ogbench_name(path), task))
    options: dict[str, Any] = {"time_axis": time_axis, "cameras": cameras, "image_size": image_size}
    return read_log(source, columns, (action_low, action_high), decimal=decimal, reward=reward, **options).transitions


def read_log(
    source: Any,
    columns: Columns | None = None,
    bounds: Bounds = (None, None),
    *,
    decimal: Decimal | None = None,
    reward: str | RewardFunction | None = None,
    time_axis: int | None = None,
    cameras: Sequence[str] | None = None,
    image_size: int | tuple[int, int] | None = None,
    as_d4rl: bool = False,
) -> Reading:
    if isinstance(source, list | tuple) and source and all(isinstance(path, str | os.PathLike) for path in source):
        options: dict[str, Any] = {"decimal": decimal, "reward": reward, "time_axis": time_axis, "cameras": cameras}
        return _together([(path, read_log(path, columns, bounds, image_size=image_size, **options)) for path in source])
    if reward is None and _is_ogbench(source, columns):
        keys = {name: [name] for name in ("observations", "actions")} | {"episode_ends": ["terminals"]}
        return Reading(load_transitions(source), "OGBench", keys | {"rewards": ["qpos"]}, [])
    rule = reward if isinstance(reward, str) and reward in RULES else None
    function = None if rule else reward_function(reward) if isinstance(reward, str) else reward
    opened = open_log(source, columns, decimal)
    steps, located = gather_steps(opened, columns, time_axis=time_axis, with_success=rule == "success", cameras=cameras)
    low, high = (own if given is None else given for given, own in zip(bounds, opened.action_bounds, strict=True))
    size = (image_size, image_size) if isinstance(image_size, int) else image_size
    if as_d4rl:
        data = to_transitions_as_d4rl(steps, (low, high))
    else:
        data = to_transitions(
            steps, (low, high), rule, read_cameras(opened, located, size) if located.cameras else None
        )
    del steps
    if size and data.states.ndim == 4:
        data = replace(data, states=np.stack([resized(image, size) for image in data.states]))
    headers = next(iter(opened.pieces.values())).headers
    if data.states.ndim == 2 and not data.cameras:
        shapes = {key: headers[key].shape[located.leading_axes :] for key in located.keys["observations"]}
        data = replace(data, names=_entry_names(shapes))
    data = relabelled(data, function) if function else data

    keys = {name: keys for name, keys in (located.keys | {"cameras": located.cameras}).items() if keys}
    used = {key for parts in keys.values() for key in parts}
    ignored = [key for key in headers if key not in used]
    chosen_by_user = {*named_by_user(columns), *(() if cameras is None else ["observations"])}
    for name in [name for name in ("observations", "actions") if name not in chosen_by_user]:
        if alike := [key for key in ignored if suffix(key, name) is not None]:
            hint = f"To use them, list all the parts in data.columns.{name}."
            log.warning("Not taken for part of the %s: %s. %s", name, abridged(alike), hint)
    warn_if_rewards_say_nothing(data)
    if not opened.pieces_are_episodes:
        warn_if_resets_are_unmarked(data)
    return Reading(data, opened.layout, keys, ignored)


def _entry_names(shapes: dict[str, tuple[int, ...]]) -> tuple[str, ...]:
    widths = {key: math.prod(shape) for key, shape in shapes.items()}
    return tuple(f"{key}[{index}]" if width > 1 else key for key, width in widths.items() for index in range(width))


def _together(readings: list[tuple[Any, Reading]]) -> Reading:
    """Several logs as one. Each has its own layout, but they must mean the same."""
    first_path, first = readings[0]
    for path, reading in readings[1:]:
        ours, theirs = reading.transitions, first.transitions
        if _kind(ours) != _kind(theirs):
            raise UserError(
                f"These logs do not go together.\n{first_path}: {theirs.describe()}\n{path}: {ours.describe()}"
            )
        for name in ("observations", "actions"):
            keys, first_keys = reading.keys.get(name, []), first.keys.get(name, [])
            if keys != first_keys and sorted(keys) == sorted(first_keys):
                raise UserError(
                    f"{path} and {first_path} have the {name} in different orders. Give one: data.columns.{name}=[...]"
                )
    each = [reading for _, reading in readings]
    names = dict.fromkeys(name for reading in each for name in reading.keys)
    return Reading(
        joined([reading.transitions for reading in each]),
        " and ".join(reading.layout for reading in each),
        {name: list(dict.fromkeys(key for reading in each for key in reading.keys.get(name, []))) for name in names},
        list(dict.fromkeys(key for reading in each for key in reading.ignored)),
    )


def _kind(data: Transitions) -> tuple[Any, ...]:
    return data.observation_shape, data.action_dim, data.has_rewards, data.cameras and repr(data.cameras.parts)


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
