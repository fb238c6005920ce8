"""An exported ONNX graph, called with LeRobot's batches."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import onnxruntime
import torch
from PIL import Image
from torch import Tensor


class Graph:
    def __init__(self, content: bytes, shapes: Mapping[str, Sequence[int]]) -> None:
        """`shapes` has the batch's keys in the graph's order: a state's [n], a camera's [channels, height, width]."""
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # Idle ones spin, on the cores that read the cameras.
        self._session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        self._about = json.loads(self._session.get_modelmeta().custom_metadata_map["reform_pl"])
        self._shapes = shapes
        # The first call is slow, and a robot should not be the one to wait for it.
        with torch.random.fork_rng(devices=[]):
            self({key: torch.zeros(1, *shape) for key, shape in shapes.items()})

    def __call__(self, batch: Mapping[str, Tensor], noise: Tensor | None = None) -> Tensor:
        """With images [batch, channels, height, width] of any size, from 0 to 1 -> [batch, chunk, action_dim]."""
        given = {key: self._checked(batch, key) for key in self._shapes}
        size = len(next(iter(given.values())))
        states = np.hstack([np.zeros((size, 0), np.float32), *(one for one in given.values() if one.ndim == 2)])
        inputs = {"observation": states, "noise": _array(self.draw_noise(size) if noise is None else noise)}
        if images := [_resized(one, self._shapes[key][1:]) for key, one in given.items() if one.ndim == 4]:
            inputs["images" if "parts" in self._about else "observation"] = np.concatenate(images, -1)
        (actions,) = self._session.run(None, inputs)
        return torch.from_numpy(actions).reshape(size, self._about["chunk"], -1)

    def draw_noise(self, size: int) -> Tensor:
        """From torch's global generator, which LeRobot's --seed sets."""
        about = self._about["noise"]
        shape = (size, *about["shape"])
        if about["distribution"] == "cube":
            return about["half_width"] * (2 * torch.rand(shape) - 1)
        if about["distribution"] == "ball":
            length = about["radius"] * torch.rand(*shape[:-1], 1) ** (1 / shape[-1])
            return length * torch.nn.functional.normalize(torch.randn(shape), dim=-1)
        if about["distribution"] != "gaussian":
            raise ValueError(f"This policy's noise is a {about['distribution']} of its own. Pass it as noise=.")
        return torch.randn(shape)

    def _checked(self, batch: Mapping[str, Tensor], key: str) -> np.ndarray:
        if key not in batch:
            raise KeyError(f"The policy needs {key}, and was given {', '.join(batch)}. See --rename_map.")
        values, shape = _array(batch[key]), self._shapes[key]
        if values.ndim != 1 + len(shape) or values.shape[1] != shape[0]:
            raise ValueError(f"{key} has shape {list(values.shape)}, but the policy takes a batch of {list(shape)}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{key} holds NaN or infinity.")
        if values.ndim == 4 and values.max() > 1.001:
            raise ValueError(f"{key} must run from 0 to 1, but reaches {values.max():g}.")
        return values


def _array(values: Tensor) -> np.ndarray:
    return values.float().numpy(force=True)


def _resized(images: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """To [batch, *size, channels] from 0 to 255, just as the log's frames were."""
    planes = (255 * images).round().astype(np.uint8).reshape(-1, *images.shape[2:])
    small = [np.asarray(Image.fromarray(one).resize((size[1], size[0]), Image.Resampling.BILINEAR)) for one in planes]
    return np.array(small, np.float32).reshape(*images.shape[:2], *size).transpose(0, 2, 3, 1)
