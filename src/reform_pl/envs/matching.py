"""Which entries of an environment's dict are a log's state and cameras."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace

from reform_pl.data.cameras import Parts, channels_last
from reform_pl.data.formats.fields import simplified
from reform_pl.data.schema import Schema
from reform_pl.data.tasks import Tasks
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.utils.errors import UserError, abridged, setting

Place = tuple[str, int]  # A key of the dict, and an index into its flattened value.


def seeing_as_logged(
    simulator: Simulator,
    spaces: Spaces,
    shape: tuple[int, ...],
    parts: Parts | None,
    schema: Schema | None,
    keys: Sequence[str] | None,
    keys_setting: str = "env.observation_keys",
) -> Simulator:
    """For a log with observations of this `shape`. `keys` are those that make up its state, if the user gives them."""
    if schema and (tasks := Tasks.of(schema)):
        parts = parts and replace(parts, vectors={name: len(names) for name, names in schema.sensed.items()})
        sensed = (shape if parts else (tasks.first,), parts, replace(schema, observations=schema.sensed))
        simulator = replace(seeing_as_logged(simulator, spaces, *sensed, keys, keys_setting), tasks=asdict(tasks))
        with simulator.make() as env:  # One that names no task is found before training.
            env.reset(seed=0)
        return simulator
    if not spaces.entries:
        if keys:
            raise UserError(f"{keys_setting} is for a dict of observations, and {simulator.id} gives one array.")
        return simulator
    if len(shape) == 3 and not parts:
        raise UserError("The log's observation is a lone image, and the environment's is a dict. Give both the same.")
    cameras = _cameras(parts, spaces) if parts else []
    sizes = {key: math.prod(one) for key, one in spaces.entries.items() if key not in {*spaces.cameras, *cameras}}
    size = parts.vector_dim if parts else shape[0] // simulator.frame_stack
    if unknown := [key for key in keys or () if key not in sizes]:
        raise UserError(f"{keys_setting} has {unknown[0]}, and the environment has {abridged(list(sizes), 16)}.")
    places = _in_turn(keys, sizes) if keys else _by_name(schema, sizes) if size else []
    if places is None and len(sizes) > 1 and sum(sizes.values()) >= size:
        columns = abridged(list(schema.observations), 16) if schema else "one array"
        raise UserError(
            f"The environment's observation is a dict of {abridged(list(sizes), 16)}, and the log has {columns}, whose "
            f"names do not say which is which. List the keys in the log's order: {setting(keys_setting, list(sizes))}"
        )
    places = _in_turn(sizes, sizes) if places is None else places
    vectors = list(dict.fromkeys(key for key, _ in places))
    if len(places) != size:
        raise UserError(
            f"The log's state has {size} entries, and the environment's {len(places)}, in {abridged(vectors)}. "
            "Choose the env that the data was logged in."
        )
    joined = {place: number for number, place in enumerate(_in_turn(vectors, sizes))}
    sees = {"vectors": vectors, "cameras": cameras, "size": list(parts.size) if parts else [0, 0]}
    return replace(simulator, sees=sees | ({} if places == list(joined) else {"order": [joined[p] for p in places]}))


def _in_turn(keys: Iterable[str], sizes: Mapping[str, int]) -> list[Place]:
    return [(key, index) for key in keys for index in range(sizes[key])]


def _by_name(schema: Schema | None, sizes: Mapping[str, int]) -> list[Place] | None:
    """`obs/goal`, `goal[1]` and `obs_goal_x` all belong to `goal`. None unless each key that is used is filled."""
    keys = [
        _key(name, sizes) or _key(column, sizes)
        for column, names in (schema.observations if schema else {}).items()
        for name in names
    ]
    if not keys or any(sizes.get(key) != count for key, count in Counter(keys).items()):
        return None
    indices = {key: iter(range(size)) for key, size in sizes.items()}
    return [(key, next(indices[key])) for key in keys]


def _key(name: str, keys: Iterable[str]) -> str:
    """The one that best ends `name`, which may go on with a number or an axis; or else nothing."""
    fits = [
        (found[1] is None or found[1].isdecimal(), len(spelling), key)
        for key in keys
        for spelling in {simplified(key), _end(key)}
        if (found := re.fullmatch(rf"(?:.*_)?{re.escape(spelling)}(?:_(\d+|[^_]+))?", simplified(name)))
    ]
    best = [key for *score, key in fits if tuple(score) == max(fits)[:2]]
    return best[0] if len(best) == 1 else ""


def _cameras(parts: Parts, spaces: Spaces) -> list[str]:
    """They go by the ends of their names, or else as the only ones that there are."""
    wanted, shapes = parts.cameras, spaces.entries
    found = [[key for key in shapes if _end(key) == _end(camera)] for camera in wanted]
    cameras = list(dict.fromkeys(one[0] for one in found if len(one) == 1))
    if not cameras and len(wanted) == len(spaces.cameras) == 1:
        cameras = list(spaces.cameras)
    if [channels_last(shapes[name])[2] if len(shapes[name]) > 1 else 0 for name in cameras] != list(wanted.values()):
        raise UserError(
            f"The log has the cameras {abridged(list(wanted))}, and the environment has {abridged(spaces.cameras)}. "
            "Choose those that both have with data.cameras, and give them the same names and channels."
        )
    return cameras


def _end(name: str) -> str:
    return simplified(re.split("[./]", name)[-1])
