"""What a policy takes and gives: for a client's first message, and for a recording."""

from typing import Any

import numpy as np

from reform_pl.data.formats.served import Layout
from reform_pl.data.schema import Naming, labels
from reform_pl.deploy.limits import logged_range
from reform_pl.deploy.safety import SafePolicy


def recorded_layout(safe: SafePolicy) -> Layout:
    """Under the log's names, with one frame of a stack."""
    agent, stack = safe.policy.agent, safe.stats.frame_stack
    shape, parts, schema = agent.preprocessor.observation_shape, agent.preprocessor.parts, agent.preprocessor.schema
    states: Naming = schema.observations if schema else safe.policy.observer.naming
    cameras: dict[str, list[Any]] = {}
    if parts:
        cameras = {name: [*parts.size, count, parts.depths.get(name, "uint8")] for name, count in parts.cameras.items()}
    elif len(shape) == 3:
        states, cameras = {}, {"observations": [*shape[:2], shape[2] // stack, "uint8"]}
    elif len(labels(states)) != shape[0] // stack:
        states = {"observations": [""] * (shape[0] // stack)}
    actions = schema.actions if schema else {"actions": [""] * len(safe.limits.low)}
    return Layout(states, actions, schema.rate if schema else None, cameras, bool(cameras) and not parts)


def description(safe: SafePolicy) -> dict[str, Any]:
    layout, agent, limits = recorded_layout(safe), safe.policy.agent, safe.limits
    low, high = logged_range(limits.low.tolist(), limits.high.tolist(), limits.angles)
    return {
        "observations": _observations(safe, layout),
        "state": layout.observations,
        "action_names": labels(layout.actions),
        "action_low": low,
        "action_high": high,
        "chunk": agent.options.played,
        "rate": layout.rate,
        "limits": limits.dump(),
    }


def _observations(safe: SafePolicy, layout: Layout) -> dict[str, dict[str, Any]]:
    observer, shape = safe.policy.observer, safe.policy.agent.preprocessor.observation_shape
    is_named, stack = observer.parts or observer.has_names(), safe.stats.frame_stack
    low, high = np.tile(np.reshape(safe.stats.states, (2, -1)), 1 if is_named else stack).tolist()
    if layout.is_one_array:
        return {"observation": {"shape": list(shape), "dtype": "uint8"}}
    found, first = {}, 0
    for column, names in (layout.observations if is_named else {"observation": [""] * shape[0]}).items():
        entries, first = slice(first, first + len(names)), first + len(names)
        found[column] = {"shape": [stack] * bool(is_named and stack > 1) + [len(names)], "dtype": "float32"} | (
            {"names": names} if any(names) else {}
        )
        found[column] |= {"low": low[entries], "high": high[entries]} if low else {}
    return found | {name: {"shape": size, "dtype": kind} for name, (*size, kind) in layout.cameras.items()}


def blank_observation(about: dict[str, Any]) -> dict[str, np.ndarray]:
    """One that fits a `description`."""
    return {name: np.zeros(part["shape"], part["dtype"]) for name, part in about["observations"].items()}
