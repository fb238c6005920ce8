"""Gymnasium environments, by id or from the specification recorded with a dataset."""

import contextlib
import dataclasses
import importlib.util
import io
import json
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, WrapperSpec

from reform_pl.utils.errors import UserError, import_extra

# Datasets that were collected as one long episode record a time limit such as this, which is none to evaluate with.
_ENDLESS = 1_000_000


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
