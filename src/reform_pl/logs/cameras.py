"""Reading a log's cameras, frame by frame, at the size that training will use."""

import math
from collections.abc import Iterable

import numpy as np

from reform_pl.data.cameras import channels_last, resized
from reform_pl.errors import UserError
from reform_pl.formats.arrays import Arrays, Log
from reform_pl.logs.locating import Located
from reform_pl.networks.parts import Parts
from reform_pl.support.console import progress_bar
from reform_pl.support.memory import require_bytes

DEFAULT_SIZE = (64, 64)


def read_cameras(source: Log, located: Located, size: tuple[int, int] | None) -> tuple[Parts, np.ndarray]:
    """The frames are [rows of all pieces, *size, channels of all cameras], in the order of the log."""
    axes, (where, first), size = located.leading_axes, next(iter(source.pieces.items())), size or DEFAULT_SIZE
    parts = Parts(
        {key: math.prod(first.headers[key].shape[axes:]) for key in located.keys.get("observations", [])},
        {key: channels_last(first.headers[key].shape[axes:])[2] for key in located.cameras},
        size,
    )
    if min(size) < 8 or parts.vector_dim > math.prod(size):
        raise UserError(f"data.image_size={list(size)} is too small: it needs 8 x 8, and a pixel for each state entry.")
    counts = [math.prod(piece.headers[located.cameras[0]].shape[:axes]) for piece in source.pieces.values()]
    shape = (sum(counts), *size, sum(parts.cameras.values()))
    at_once = [
        p.headers[key].nbytes for p in source.pieces.values() if not hasattr(p, "frames") for key in parts.cameras
    ]
    remedy = "Use a smaller data.image_size, fewer data.cameras or fewer episodes."
    require_bytes(math.prod(shape) + max(at_once, default=0), where, remedy)

    frames = np.empty(shape, np.uint8)
    by_camera = np.split(frames, np.cumsum(list(parts.cameras.values()))[:-1], axis=-1)
    with progress_bar("Reading cameras", len(frames) * len(by_camera), "frame", leave=False) as bar:
        for key, camera in zip(parts.cameras, by_camera, strict=True):
            for (name, piece), rows in zip(
                source.pieces.items(), np.split(camera, np.cumsum(counts)[:-1]), strict=True
            ):
                if (found := math.prod(piece.headers[key].shape[:axes])) != len(rows):
                    raise UserError(f"{name}: {key} has {found:,} frames, and {located.cameras[0]} has {len(rows):,}.")
                for row, image in zip(rows, _images(piece, key, axes), strict=True):
                    row[...] = resized(image, size)
                    bar.update()
    return parts, frames


def _images(piece: Arrays, key: str, axes: int) -> Iterable[np.ndarray]:
    if hasattr(piece, "frames"):  # Video, which would not fit in memory at its own size.
        return piece.frames(key)
    images = piece[key]
    return images.reshape(-1, *images.shape[axes:])
