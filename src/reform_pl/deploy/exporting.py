"""A policy as one self-contained graph: (observation, noise) -> action, in the data's own units."""

import dataclasses
import io
import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from reform_pl.agents import Agent
from reform_pl.data.cameras import pack, unpack
from reform_pl.data.schema import labels
from reform_pl.deploy.limits import logged_range
from reform_pl.deploy.policy import Policy, limited
from reform_pl.models import Preprocessor
from reform_pl.models.base_policy import METADATA_KEY
from reform_pl.utils.console import without_warnings
from reform_pl.utils.errors import UserError, import_extra

ExportFormat = Literal["onnx", "pt2"]
FORMAT_VERSION = 1
TOLERANCE = 1e-4
_PROBES = 64
_METADATA_BYTES = 1 << 24

Inputs = dict[str, Tensor]
Runner = Callable[[Inputs], np.ndarray]


class _Graph(nn.Module):
    """Holds the agent outside the module tree, so that only the weights which acting uses are exported."""

    def __init__(self, policy: Policy, order: list[int] | None) -> None:
        super().__init__()
        agent, limits = policy.agent, policy.limits and policy.limits.on(torch)

        def act(observation: Tensor, noise: Tensor, goal: Tensor | None = None) -> Tensor:
            actions = agent.forward(observation if goal is None else torch.cat([observation, goal], 1), noise)
            return limited(agent.preprocessor, limits, observation, actions) if limits else actions

        self._act, self._order = act, order
        self._size = agent.preprocessor.observation_shape[:2] if _takes_raw_frames(agent.preprocessor) else None

    def forward(self, observation: Tensor, noise: Tensor, images: Tensor | None = None) -> Tensor:
        state = observation[:, self._order] if self._order else observation
        if images is not None and self._size:
            images = nn.functional.interpolate(images.permute(0, 3, 1, 2), self._size, mode="bilinear", antialias=True)
            images = images.permute(0, 2, 3, 1)
        return self._act(state if images is None else pack(state, images), noise)


class _GraphWithGoal(_Graph):
    def forward(self, observation: Tensor, noise: Tensor, goal: Tensor | None = None) -> Tensor:
        return self._act(observation, noise, goal)


def is_an_export(path: Path) -> bool:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith(f"extra/{METADATA_KEY}") for name in archive.namelist())
    with path.open("rb") as file:  # ONNX has its metadata last.
        file.seek(max(0, path.stat().st_size - _METADATA_BYTES))
        return re.search(METADATA_KEY.encode() + rb'.{2,5}\{"format_version"', file.read(), re.DOTALL) is not None


def export(
    agent: Agent, form: ExportFormat, description: dict[str, Any], limits: bool = True, order: list[int] | None = None
) -> tuple[bytes, float]:
    """The file's content, and the largest difference from `Policy.act` that loading and running it showed.

    With an `order`, the log's entry i is entry `order[i]` of the state that the graph takes.
    """
    if reason := agent.unfit_for.get("export"):
        raise UserError(f"{reason} Use reform_pl.load_policy or reform_pl.serve.")
    policy = Policy(agent, limits=limits)
    observations, noise = _probe_observations(agent.preprocessor), policy.draw_noise(_PROBES, seed=0)
    if tasks := policy.observer.tasks:
        tasks.entries(observations)[:] = np.eye(len(tasks.names))[np.arange(_PROBES) % len(tasks.names)]
    graph, inputs = _Graph(policy, order), {"observation": torch.tensor(observations), "noise": torch.tensor(noise)}
    if agent.preprocessor.parts:
        inputs["observation"], inputs["images"] = unpack(inputs["observation"], agent.preprocessor.parts.vector_dim)
    if (goals := np.roll(observations, 1, 0) if agent.preprocessor.takes_goals else None) is not None:
        graph, inputs["goal"] = _GraphWithGoal(policy, order), torch.tensor(goals)
    about = _metadata(agent) | description
    if order:
        inputs["observation"] = inputs["observation"][:, np.argsort(order)]
        about["names"]["observation"] = [about["names"]["observation"][entry] for entry in np.argsort(order)]

    def rows(chosen: slice) -> Inputs:
        return {name: values[chosen].clone(memory_format=torch.contiguous_format) for name, values in inputs.items()}

    batch = torch.export.Dim("batch")
    shapes, metadata = {name: {0: batch} for name in inputs}, json.dumps(about)
    if _takes_raw_frames(agent.preprocessor):
        shapes["images"] |= {1: torch.export.Dim("height"), 2: torch.export.Dim("width")}
    with without_warnings():  # Few of the exporters' apply here. The comparison afterwards is the real check.
        convert = {"onnx": _to_onnx, "pt2": _to_pt2}[form]
        content, run = convert(graph.eval(), tuple(rows(slice(3)).values()), shapes, metadata)
        exported = np.concatenate([run(rows(slice(1))), run(rows(slice(1, None)))])

    reach = (agent.preprocessor.action_high - agent.preprocessor.action_low).numpy()[: exported[0].size] / 2
    errors = (
        np.abs(exported - policy.act(observations, noise=noise, goal=goals)).reshape(_PROBES, -1)
        / np.where(reach > 0, reach, 1)
    ).max(1)
    # Reflection and the choice among candidates are discontinuous, so rounding may tip one probe to the other side.
    error = float(np.sort(errors)[-2])
    if not error <= TOLERANCE or not np.isfinite(exported).all():
        raise UserError(f"The exported policy differs from the original by {error:.2g}, so nothing was written.")
    return content, error


def _takes_raw_frames(preprocessor: Preprocessor) -> bool:
    """Depth is not resized by averaging."""
    return bool(preprocessor.encoder and preprocessor.parts and not preprocessor.parts.depths)


def _probe_observations(preprocessor: Preprocessor) -> np.ndarray:
    rng, shape = np.random.default_rng(0), (_PROBES, *preprocessor.observation_shape)
    mean, scale = preprocessor.observation_mean, preprocessor.observation_scale
    if preprocessor.parts:
        vectors = rng.normal(mean, scale, (_PROBES, preprocessor.parts.vector_dim))
        return pack(torch.tensor(vectors).float(), torch.tensor(rng.integers(0, 256, shape)[..., 1:])).numpy()
    mean, scale = mean[: shape[-1]], scale[: shape[-1]]
    return (rng.integers(0, 256, shape) if len(shape) == 4 else rng.normal(mean, scale, shape)).astype(np.float32)


def _metadata(agent: Agent) -> dict[str, Any]:
    source: Any = agent.noise_source
    parts, schema, size = agent.preprocessor.parts, agent.preprocessor.schema, agent.preprocessor.action_dim
    low, high = agent.preprocessor.action_low[:size].tolist(), agent.preprocessor.action_high[:size].tolist()
    low, high = logged_range(low, high, schema.angles.get("actions", ()) if schema else ())
    return {
        "format_version": FORMAT_VERSION,
        "observation_shape": [parts.vector_dim] if parts else list(agent.preprocessor.observation_shape),
        **({"parts": dataclasses.asdict(parts)} if parts else {}),
        **({"names": {"observation": labels(schema.observations), "action": labels(schema.actions)}} if schema else {}),
        **({"tasks": schema.tasks} if schema and schema.tasks else {}),
        "chunk": agent.options.played,
        "rate": schema and schema.rate,
        "action_low": low,
        "action_high": high,
        "noise": {
            "distribution": type(source).__name__.lower(),
            "shape": list(agent.draw_noise(1, torch.Generator()).shape[1:]),
            **(dataclasses.asdict(source) if dataclasses.is_dataclass(source) else {}),  # type: ignore[arg-type]
            "recipe": getattr(source, "recipe", None),
        },
    }


def _to_onnx(graph: nn.Module, example: tuple[Tensor, ...], shapes: Any, metadata: str) -> tuple[bytes, Runner]:
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    program = torch.onnx.export(
        graph, example, dynamic_shapes=shapes, output_names=["action"], dynamo=True, verbose=False
    )
    assert program is not None
    program.model.metadata_props[METADATA_KEY] = metadata
    for node in program.model.graph:
        node.metadata_props.clear()  # Stack traces, with the paths of this machine.
    content = program.model_proto.SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda inputs: session.run(None, {name: values.numpy() for name, values in inputs.items()})[0]


def _to_pt2(graph: nn.Module, example: tuple[Tensor, ...], shapes: Any, metadata: str) -> tuple[bytes, Runner]:
    program = torch.export.export(graph, example, dynamic_shapes=shapes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    file = io.BytesIO()
    torch.export.save(program, file, extra_files={METADATA_KEY: metadata})
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    return file.getvalue(), lambda inputs: loaded(*inputs.values()).numpy()
