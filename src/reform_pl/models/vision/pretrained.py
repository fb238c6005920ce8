"""The first layers of a pretrained image model, through timm."""

import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from reform_pl.storage.download import is_offline
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, import_extra
from reform_pl.utils.options import Description

_FILES = _CONFIG, _WEIGHTS = ("config.json", "model.safetensors")
# With these, a model's own files could have timm read others.
_NOT_OF_A_SHAPE = re.compile(r"pretrained.*|checkpoint_path|cache_dir|features_only|out_indices")
_FINEST_STRIDE, _LARGEST_SIDE = 4, 224
_INSTEAD = "model.vision=keypoints needs no model."


def describe(name: str) -> Description:
    """The finest map that is not all but pixels, which tells best where things are; a transformer's last."""
    config = _config(name)
    if not _timm().is_model(architecture := config.get("architecture", "")):
        raise UserError(f"model.vision={name} is not one of timm's models, such as resnet18.a1_in1k. {_INSTEAD}")
    about, arguments = config.get("pretrained_cfg", config), config.get("model_args", {})
    side = min(_LARGEST_SIDE, about["input_size"][-1]) if about.get("fixed_input_size") else None
    strides = _create(architecture, side, arguments).feature_info.reduction()
    level = -1 if len(set(strides)) == 1 else sum(stride < _FINEST_STRIDE for stride in strides)
    scales = {"mean": about["mean"], "std": about["std"]}
    return Description(architecture=architecture, level=level, side=side, model_args=arguments, **scales)


def _config(name: str) -> dict[str, Any]:
    """timm caches only the weights of a model that it knows by name."""
    if (path := _folder(name) / _CONFIG).is_file():
        return parsed_json(path.read_bytes(), path)
    try:
        known = _timm().models.get_pretrained_cfg(short := name.removeprefix("timm/"))
    except RuntimeError:  # It knows the architecture, but not the tag.
        known = None
    if known is None:
        raise UserError(f"model.vision={name} has no {_CONFIG}, which says what model it is. {_INSTEAD}")
    return {"architecture": short.partition(".")[0], "pretrained_cfg": known.to_dict()}


class Backbone(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, description: Description) -> None:
        super().__init__()
        if not _timm().is_model(description.architecture):  # Any other name could send timm to a hub.
            raise UserError(f"This timm has no model {description.architecture}. Upgrade it.")
        self.description = description
        self.model = self._model().eval()
        self.channels: int = self.model.feature_info.channels()[0]
        for name in ("mean", "std"):
            self.register_buffer(name, 255 * torch.tensor(getattr(description, name))[:, None, None], persistent=False)

    def take_weights(self, name: str) -> None:
        weights = {"file": str(_folder(name) / _WEIGHTS), "custom_load": False}
        weights |= {"num_classes": classes} if (classes := _config(name).get("num_classes")) is not None else {}
        self.model.load_state_dict(self._model(pretrained=True, pretrained_cfg_overlay=weights).state_dict())

    def _model(self, **options: Any) -> Any:
        about = self.description
        return _create(about.architecture, about.side, about.model_args, out_indices=[about.level], **options)

    def train(self, mode: bool = True) -> "Backbone":
        return super().train(False)

    def forward(self, frames: Tensor) -> Tensor:
        """[batch, height, width, 1 or 3] -> [batch, channels, fewer, fewer]"""
        images = (frames.permute(0, 3, 1, 2) - self.mean) / self.std
        if self.description.side:
            images = functional.interpolate(images, (self.description.side,) * 2, mode="bilinear")
        (maps,) = self.model(images)
        return maps.permute(0, 3, 1, 2) if getattr(self.model, "output_fmt", "") == "NHWC" else maps


def _create(name: str, side: int | None, arguments: dict[str, Any], **options: Any) -> Any:
    if wrong := [key for key in arguments if _NOT_OF_A_SHAPE.fullmatch(key)]:
        raise UserError(f"The model_args of {name} have {wrong[0]}, which is no part of a model's shape. {_INSTEAD}")
    try:
        return _timm().create_model(
            name, features_only=True, **options, **arguments | ({"img_size": side} if side else {})
        )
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
    if not (folder / _WEIGHTS).is_file():
        raise UserError(f"model.vision={name} has no {_WEIGHTS}. Weights in a pickle are not read. {_INSTEAD}")
    return folder
