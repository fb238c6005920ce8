"""Gymnasium's environments and spaces, as logged data and live environments share them."""

import contextlib
import dataclasses
import importlib.util
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec, WrapperSpec

from reform_pl.utils.errors import UserError, import_extra

# Datasets that were collected as one long episode record a time limit such as this, which is none to evaluate with.
_ENDLESS = 1_000_000


def is_image(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Box) and len(space.shape) == 3 and space.dtype == np.uint8


def flatten_observation(observation: Any, space: spaces.Space, leading_axes: int = 0) -> np.ndarray:
    """An image as it is, and anything else as a vector."""
    return np.asarray(observation) if is_image(space) else join_entries(observation, leading_axes)


def join_entries(observation: Any, leading_axes: int) -> np.ndarray:
    """The entries of a dict, in the order of their sorted keys, as one vector after the `leading_axes`."""
    leaves = _leaves(observation)
    return np.concatenate([leaf.reshape(*leaf.shape[:leading_axes], -1) for leaf in leaves], axis=-1)


def _leaves(value: Any) -> list[np.ndarray]:
    if isinstance(value, Mapping):
        return [leaf for key in sorted(value) for leaf in _leaves(value[key])]
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in _leaves(part)]
    return [np.asarray(value)]


def flattened_space(space: spaces.Space) -> spaces.Box:
    if is_image(space):
        return spaces.Box(0, 255, space.shape, np.uint8)
    return spaces.Box(-np.inf, np.inf, (_size(space),), np.float32)


def entry_names(space: spaces.Space, name: str = "") -> list[str]:
    """For each entry of a dict's vector, its key and its place within that. Other spaces name none."""
    if isinstance(space, spaces.Dict):
        return [entry for key in sorted(space) for entry in entry_names(space[key], f"{name}/{key}" if name else key)]
    return [f"{name}[{index}]" for index in range(_size(space))] if name else []


def _size(space: spaces.Space) -> int:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return sum(map(_size, space.values() if isinstance(space, spaces.Dict) else space))
    if space.shape is None or is_image(space):
        raise UserError(f"Observations must be numbers, dicts of numbers or one image, but these include {space}.")
    return int(np.prod(space.shape))


def entries(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Of a nested dict or its space, in sorted order, by names such as `images/wrist`."""
    for key in sorted(value):
        inner = value[key]
        yield from entries(inner, f"{prefix}{key}/") if isinstance(inner, Mapping) else [(f"{prefix}{key}", inner)]


def register_robotics() -> None:
    # On import it prints a notice about rewards, which docs/benchmarks.md covers.
    with contextlib.redirect_stderr(io.StringIO()):
        import_extra("gymnasium_robotics", "d4rl")


def _look_beyond_gymnasium(env_id: str) -> None:
    if env_id not in gymnasium.registry and importlib.util.find_spec("gymnasium_robotics"):
        register_robotics()


def make_by_id(env_id: str | EnvSpec, **options: Any) -> gymnasium.Env:
    name = env_id if isinstance(env_id, str) else env_id.id
    _look_beyond_gymnasium(name)
    try:
        return gymnasium.make(env_id, disable_env_checker=True, **options)
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        raise UserError(
            f"Cannot make the environment {name}: {str(error).splitlines()[0]}\n"
            "For one of your own, write env.id=MODULE:ID, where importing MODULE registers ID."
        ) from error


def check_recorded_spec(text: str) -> EnvSpec:
    """A recorded specification names code to import and call. Accept it only if that code is already registered."""
    recorded = json.loads(text)
    env_id, wrappers = recorded["id"], recorded.get("additional_wrappers") or []
    _look_beyond_gymnasium(env_id)
    known = [spec for spec in gymnasium.registry.values() if spec.entry_point == recorded["entry_point"]]
    foreign = [
        wrapper["entry_point"] for wrapper in wrappers if not wrapper["entry_point"].startswith("gymnasium.wrappers")
    ]
    if not known or foreign:
        raise UserError(
            f"The dataset's environment {env_id} needs {foreign[0] if known else recorded['entry_point']}, which is "
            "not registered with Gymnasium, and code that a data file names is not imported. Install it (robots: the "
            "[d4rl] extra), or use env=custom with data.path and, to evaluate, env.id=MODULE:ID."
        )
    horizon = recorded.get("max_episode_steps")
    return dataclasses.replace(
        known[0],
        id=env_id,
        max_episode_steps=int(horizon) if horizon and horizon < _ENDLESS else None,
        kwargs={key: value for key, value in (recorded.get("kwargs") or {}).items() if key != "render_mode"},
        additional_wrappers=tuple(WrapperSpec(**wrapper) for wrapper in wrappers),
    )
