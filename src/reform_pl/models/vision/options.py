"""`model.vision`: how cameras are seen."""

import logging
from typing import Any

from reform_pl.data.parts import Parts
from reform_pl.data.transitions import Transitions
from reform_pl.models.vision.encoder import Encoder
from reform_pl.models.vision.pretrained import describe
from reform_pl.utils.errors import UserError
from reform_pl.utils.streams import seeded_weights

log = logging.getLogger(__name__)

IMPALA, KEYPOINTS = "impala", "keypoints"
IMAGE_SIZE = 96  # Where a stage sees the frames. Each IMPALA network sees them at every update, and gets fewer pixels.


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


def make_encoder(options: Any, shape: tuple[int, ...], parts: Parts | None) -> Encoder | None:
    """With `impala` there is none, since each network has its own. `options` are a preprocessor's."""
    if options.vision == IMPALA or len(shape) == 1:
        return None
    channels = list(parts.cameras.values()) if parts else [shape[2]]
    if options.backbone and not set(channels) <= {1, 3}:
        raise UserError(f"model.vision={options.vision} takes grey or RGB images, not {max(channels)} channels.")
    vector_dim = parts.vector_dim if parts else None
    pretrained = (options.vision, options.backbone) if options.backbone else None
    with seeded_weights(options.seed, "encoder"):
        return Encoder(channels, vector_dim, options.vision_steps, options.camera_nudge, pretrained)
