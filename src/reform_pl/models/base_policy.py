"""A policy from elsewhere, which is only ever called: (observation, noise) -> action, in the data's own units."""

import io
import json
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from reform_pl.utils.errors import UserError, import_extra

_INPUTS = ["noise", "observation"]
METADATA_KEY = "reform_pl"
# Of a pt2 archive, what torch reads without unpickling.
_PLAIN_ENTRY = re.compile(
    r"models/model\.json|data/weights/(weight_\d+|model_weights_config\.json)|extra/.*|archive_\w+|byteorder|\.data/\w+"
    r"|data/constants/(tensor_\d+|model_constants_config\.json)"
)


@dataclass(frozen=True)
class BasePolicy:
    function: Callable[[Any, np.ndarray], Any]
    content: bytes | None = field(default=None, repr=False)  # Of its file, if it has one.
    noise_shape: tuple[Any, ...] = ()  # As the file declares it, from the batch axis on.
    noise: dict[str, Any] = field(default_factory=dict)  # What our own exports say of its distribution.

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __call__(self, observations: Any, noise: np.ndarray) -> np.ndarray:
        """-> [batch, steps, action_dim]"""
        fixed = self.noise_shape[0] if self.noise_shape and type(self.noise_shape[0]) is int else None
        try:
            if fixed is None:
                actions = _as_array(self.function(observations, noise))
            else:  # Exported for one batch size.
                groups = np.resize(np.arange(len(noise)), (-(-len(noise) // fixed), fixed))
                parts = [_as_array(self.function(observations[rows], noise[rows])) for rows in groups]
                actions = np.concatenate(parts)[: len(noise)]
        except Exception as error:
            shapes = f"observations {list(getattr(observations, 'shape', observations))} and noise {list(noise.shape)}"
            raise UserError(f"The base policy fails on {shapes}: {' '.join(str(error).split())}") from error
        if actions.ndim not in (2, 3) or len(actions) != len(noise):
            raise UserError(f"For a batch of {len(noise)}, the base policy gives actions {list(actions.shape)}.")
        if not np.isfinite(actions).all():
            raise UserError("The base policy gives NaN or infinity. It must take and give the data's own units.")
        return actions[:, None] if actions.ndim == 2 else actions


def read_base(path: Path) -> bytes:
    """The whole policy, with any weights that ONNX keeps in a second file."""
    if not path.is_file():
        raise UserError(f"There is no file at algo.base={path}. Name an ONNX or pt2 policy.")
    if zipfile.is_zipfile(path):
        return path.read_bytes()
    onnx = import_extra("onnx", "onnx")
    try:
        return onnx.load(path, format="protobuf").SerializeToString()
    except Exception as error:
        raise UserError(f"algo.base={path} is neither ONNX nor pt2, or lacks its weights' file ({error}).") from error


def open_base(content: bytes) -> BasePolicy:
    try:
        function, shapes, metadata = (_open_pt2 if content.startswith(b"PK") else _open_onnx)(content)
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"The base policy cannot be opened as ONNX or pt2: {' '.join(str(error).split())}") from error
    if sorted(shapes) != _INPUTS:
        raise UserError(f"The base policy's inputs must be observation and noise, not {', '.join(shapes) or 'none'}.")
    return BasePolicy(function, content, shapes["noise"], json.loads(metadata or "{}").get("noise", {}))


def _open_onnx(content: bytes) -> tuple[Callable[..., Any], dict[str, tuple[Any, ...]], str | None]:
    runtime = import_extra("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # The environments need those cores.
    session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    return (
        lambda observation, noise: session.run(None, {"observation": observation, "noise": noise})[0],
        {entry.name: tuple(entry.shape) for entry in session.get_inputs()},
        session.get_modelmeta().custom_metadata_map.get(METADATA_KEY),
    )


def _open_pt2(content: bytes) -> tuple[Callable[..., Any], dict[str, tuple[Any, ...]], str | None]:
    extra = {METADATA_KEY: ""}
    program = torch.export.load(_without_pickles(content), extra_files=extra)
    module, names = program.module(), program.graph_signature.user_inputs

    def function(observation: np.ndarray, noise: np.ndarray) -> Any:
        inputs = {"observation": torch.as_tensor(observation), "noise": torch.as_tensor(noise)}
        arguments, keywords = program.call_spec.in_spec.unflatten([inputs[str(name)] for name in names])
        with torch.no_grad():
            return module(*arguments, **keywords)

    placeholders = [node for node in program.graph.find_nodes(op="placeholder") if node.name in names]
    return function, {node.name: tuple(node.meta["val"].shape) for node in placeholders}, extra[METADATA_KEY]


def _without_pickles(content: bytes) -> io.BytesIO:
    """torch.export.load would unpickle the example inputs, and any weight that says that it is a pickle."""
    cleaned = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(cleaned, "w") as copy:
        entries = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
        if "models/model.json" not in entries:
            raise UserError("The base policy is an archive, but not one from torch.export.save. Export it first.")
        for name, entry in entries.items():
            payloads = json.loads(entry)["config"].values() if name.endswith("_config.json") else ()
            if any(payload["use_pickle"] for payload in payloads):
                raise UserError("The base policy holds pickles, which are never loaded. Export it to ONNX.")
            if _PLAIN_ENTRY.fullmatch(name):
                copy.writestr(f"archive/{name}", entry)
        copy.writestr("archive/data/sample_inputs/model.pt", b"")
    cleaned.seek(0)
    return cleaned


def _as_array(actions: Any) -> np.ndarray:
    return np.array(actions.detach().float().cpu().numpy() if isinstance(actions, torch.Tensor) else actions, "float32")
