"""The first layers of a pretrained image model, through timm."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from reform_pl.errors import UserError, import_extra
from reform_pl.support.download import is_offline
from reform_pl.support.validation import Checked

_FILES = ("config.json", "model.safetensors")
_FINEST_STRIDE, _LARGEST_SIDE = 4, 224
_INSTEAD = "model.vision=keypoints needs no model."


class Description(Checked):
    """Enough to build the model again, with no hub."""

    architecture: str
    level: int  # Which of its maps is taken.
    side: int | None  # Of the pictures, for a model that takes only one size.
    mean: tuple[float, ...]
    std: tuple[float, ...]


def describe(name: str) -> Description:
    """The finest map that is not all but pixels, which tells best where things are; a transformer's last."""
    config = json.loads((_folder(name) / _FILES[0]).read_text(encoding="utf-8"))
    if not _timm().is_model(architecture := config.get("architecture", "")):
        raise UserError(f"model.vision={name} is not one of timm's models, such as resnet18.a1_in1k. {_INSTEAD}")
    about = config.get("pretrained_cfg", config)
    side = min(_LARGEST_SIDE, about["input_size"][-1]) if about.get("fixed_input_size") else None
    strides = _create(architecture, side).feature_info.reduction()
    level = -1 if len(set(strides)) == 1 else sum(stride < _FINEST_STRIDE for stride in strides)
    return Description(architecture=architecture, level=level, side=side, mean=about["mean"], std=about["std"])


class Backbone(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, description: Description) -> None:
        super().__init__()
        if not _timm().is_model(description.architecture):  # Any other name could send timm to a hub.
            raise UserError(f"This timm has no model {description.architecture}. Upgrade it.")
        self.description = description
        self.model = _create(description.architecture, description.side, out_indices=[description.level]).eval()
        self.channels: int = self.model.feature_info.channels()[0]
        for name in ("mean", "std"):
            self.register_buffer(name, 255 * torch.tensor(getattr(description, name))[:, None, None], persistent=False)

    def take_weights(self, name: str) -> None:
        level, side = self.description.level, self.description.side
        trained = _create(f"local-dir:{_folder(name)}", side, out_indices=[level], pretrained=True)
        self.model.load_state_dict(trained.state_dict())

    def train(self, mode: bool = True) -> "Backbone":
        return super().train(False)

    def forward(self, frames: Tensor) -> Tensor:
        """[batch, height, width, 1 or 3] -> [batch, channels, fewer, fewer]"""
        images = (frames.permute(0, 3, 1, 2) - self.mean) / self.std
        if self.description.side:
            images = functional.interpolate(images, (self.description.side,) * 2, mode="bilinear")
        (maps,) = self.model(images)
        return maps.permute(0, 3, 1, 2) if getattr(self.model, "output_fmt", "") == "NHWC" else maps


def _create(name: str, side: int | None, **options: Any) -> Any:
    try:
        return _timm().create_model(name, features_only=True, **options, **({"img_size": side} if side else {}))
    except (RuntimeError, TypeError) as error:
        raise UserError(f"timm gives no maps of features from {name}: {error}\n{_INSTEAD}") from error


def _timm() -> Any:
    return import_extra("timm", "pretrained")


def _folder(name: str) -> Path:
    if not (folder := Path(name).expanduser()).is_dir():
        _timm()
        hub, repository = import_extra("huggingface_hub", "pretrained"), name if "/" in name else f"timm/{name}"
        try:
            folder = Path(hub.snapshot_download(repository, allow_patterns=_FILES, local_files_only=is_offline()))
        except Exception as error:  # The hub's client has many, of no common kind.
            why = "REFORM_PL_OFFLINE forbids downloading it" if is_offline() else str(error).strip().splitlines()[0]
            raise UserError(
                f"model.vision={name} is no folder, and {repository} cannot be fetched from Hugging Face: {why}\n"
                f"Name a folder with its {' and '.join(_FILES)}. {_INSTEAD}"
            ) from error
    if missing := [file for file in _FILES if not (folder / file).is_file()]:
        raise UserError(f"model.vision={name} has no {missing[0]}. Weights in a pickle are not read. {_INSTEAD}")
    return folder
