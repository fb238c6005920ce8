"""`model.vision`: how cameras are seen."""

import logging
from typing import Annotated, Any

import torch

from reform_pl.data.transitions import Transitions
from reform_pl.errors import UserError
from reform_pl.networks.parts import Parts
from reform_pl.support.validation import ADDED, Checked, NonNegative, Size
from reform_pl.vision.encoder import Encoder
from reform_pl.vision.pretrained import Description, describe

log = logging.getLogger(__name__)

IMPALA, KEYPOINTS = "impala", "keypoints"
IMAGE_SIZE = 96  # Where a stage sees the frames. Each IMPALA network sees them at every update, and gets fewer pixels.


class VisionOptions(Checked):
    vision: Annotated[str, ADDED] = IMPALA
    vision_steps: Annotated[Size, ADDED] = 1500
    camera_nudge: Annotated[NonNegative, ADDED] = 0.01
    backbone: Annotated[Description | None, ADDED] = None  # `from_data` finds this out.

    def encoder(self, shape: tuple[int, ...], parts: Parts | None, seed: int) -> Encoder | None:
        if self.vision == IMPALA or len(shape) == 1:
            return None
        channels = list(parts.cameras.values()) if parts else [shape[2]]
        if self.backbone and not set(channels) <= {1, 3}:
            raise UserError(f"model.vision={self.vision} takes grey or RGB images, not {max(channels)} channels.")
        pretrained = (self.vision, self.backbone) if self.backbone else None
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return Encoder(
                channels, parts.vector_dim if parts else None, self.vision_steps, self.camera_nudge, pretrained
            )


def choose_vision(data: Transitions) -> str:
    if not data.has_images or data.frame_stack > 1:
        return IMPALA
    log.info("The cameras are seen through keypoints that are learned from this log: model.vision=keypoints.")
    return KEYPOINTS


def backbone_for(data: Transitions, options: dict[str, Any]) -> dict[str, Any]:
    """The option that describes a pretrained model, if `options` name one and lack it."""
    if (vision := options.get("vision", IMPALA)) == IMPALA or not data.has_images:
        return {}
    if data.frame_stack > 1:
        raise UserError(f"model.vision={vision} sees single frames. Give env.frame_stack=1, or model.vision=impala.")
    return {} if vision == KEYPOINTS or options.get("backbone") else {"backbone": describe(vision).model_dump()}
