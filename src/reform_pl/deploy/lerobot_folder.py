"""A policy as a LeRobot checkpoint, for plugins/lerobot_policy_reform. Its only weight is the ONNX file's bytes."""

import json
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.agents import Agent
from reform_pl.deploy.exporting import export
from reform_pl.models import Preprocessor
from reform_pl.storage.files import write_bytes, write_json
from reform_pl.utils.errors import UserError, import_extra

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_TYPE, _STATE = "reform", "observation.state"
# The graph scales its own input and output, so these steps only do what LeRobot's commands expect to override.
_TO_CPU = {"registry_name": "device_processor", "config": {"device": "cpu", "float_dtype": None}}
_PROCESSORS = {
    "policy_preprocessor": [
        {"registry_name": "rename_observations_processor", "config": {"rename_map": {}}},
        {"registry_name": "to_batch_processor", "config": {}},
        _TO_CPU,
    ],
    "policy_postprocessor": [_TO_CPU],
}


def export_for_lerobot(agent: Agent, description: dict[str, Any], folder: Path, limits: bool = True) -> float:
    """Returns the largest difference from `Policy.act`."""
    save = import_extra("safetensors.numpy", "lerobot").save
    _require_free(folder)
    inputs, schema = _input_features(agent.preprocessor), agent.preprocessor.schema
    names = [name for one in schema.actions.values() for name in one] if schema else [""]
    graph, error = export(agent, "onnx", description, limits, _state_order(agent.preprocessor, inputs, names))
    config = {
        "type": _TYPE,
        "format_version": FORMAT_VERSION,
        "input_features": inputs,
        "output_features": {"action": {"type": "ACTION", "shape": [agent.preprocessor.action_dim]}},
        "action_feature_names": names if all(names) else None,
        "chunk_size": agent.options.played,
        "n_action_steps": agent.options.played,
        "graph_bytes": len(graph),
        "device": "cpu",
        "push_to_hub": False,
    }
    write_json(folder / "config.json", config)
    for name, steps in _PROCESSORS.items():
        write_json(folder / f"{name}.json", {"name": name, "steps": steps})
    write_bytes(folder / "model.safetensors", save({"graph": np.frombuffer(graph, np.uint8)}))
    log.info("It takes %s.", ", ".join(inputs))
    if leads := [lead for *_, lead in agent.preprocessor.stats.targets]:
        log.info("In the log no target leads its joint by over %.3g: --robot.max_relative_target.", max(leads))
    return error


def _state_order(
    preprocessor: Preprocessor, inputs: dict[str, dict[str, Any]], action_names: list[str]
) -> list[int] | None:
    """LeRobot gives `observation.state` in the order of the actions' names, if it has the same ones."""
    columns = preprocessor.schema.observations if preprocessor.schema else {}
    if _STATE not in columns:  # It is then all of them.
        columns = {_STATE: [name for names in columns.values() for name in names]} if _STATE in inputs else {}
    order: list[int] = []
    for column, names in columns.items():
        is_reordered = column == _STATE and sorted(names) == sorted(set(action_names) - {""}) == sorted(action_names)
        order += [len(order) + (action_names.index(name) if is_reordered else at) for at, name in enumerate(names)]
    return None if order == sorted(order) else order


def _require_free(folder: Path) -> None:
    with suppress(OSError, ValueError, AttributeError):
        if json.loads((folder / "config.json").read_bytes()).get("type") == _TYPE:
            return
    if folder.is_file() or any(folder.glob("[!.]*")):
        raise UserError(f"out={folder} holds something other than an earlier export. Name a new folder.")


def _input_features(preprocessor: Preprocessor) -> dict[str, dict[str, Any]]:
    """In the graph's order. A LeRobot log's names are kept, and others become LeRobot's."""
    shape, parts = preprocessor.observation_shape, preprocessor.parts
    if (parts and parts.depths) or preprocessor.stats.frame_stack > 1:
        raise UserError("format=lerobot has neither depth cameras nor stacked frames. Use reform_pl.serve.")
    if preprocessor.takes_goals or (preprocessor.schema and preprocessor.schema.tasks):
        raise UserError("LeRobot cannot give a policy its goal or its task. Use format=onnx, or reform_pl.serve.")
    if len(shape) == 3 and not parts:
        return {"observation.image": {"type": "VISUAL", "shape": [shape[2], *shape[:2]]}}
    size = parts.vector_dim if parts else shape[0]
    columns = preprocessor.schema.observations if preprocessor.schema else {}
    vectors = parts.vectors if parts else {name: len(names) for name, names in columns.items()}
    if sum(vectors.values()) != size or not all(name.startswith("observation.") for name in vectors):
        vectors = {_STATE: size}
    features: dict[str, dict[str, Any]] = {
        name: {"type": "ENV" if name == "observation.environment_state" else "STATE", "shape": [width]}
        for name, width in vectors.items()
    }
    if parts:
        for name, channels in zip(_camera_keys(list(parts.cameras)), parts.cameras.values(), strict=True):
            features[name] = {"type": "VISUAL", "shape": [channels, *parts.size]}
    return features


def _camera_keys(names: list[str]) -> list[str]:
    if names == ["pixels"]:  # As LeRobot calls a simulator's only picture.
        return ["observation.image"]
    words = [re.findall(r"[^./]+", name) for name in names]
    ends = [one[-1] for one in words] if len({one[-1] for one in words}) == len(names) else map("_".join, words)
    return [
        name if name.startswith("observation.") else f"observation.images.{end}"
        for name, end in zip(names, ends, strict=True)
    ]
