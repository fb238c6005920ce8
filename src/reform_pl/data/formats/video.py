"""Frames of a video, by their times."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError, import_extra

_SAME_TIME = 1e-6


def frame_times(path: Path) -> np.ndarray:
    """In seconds, rising. Nothing is decoded."""
    with _opened(path) as (container, stream):
        ticks = [packet.pts for packet in container.demux(stream) if packet.pts is not None and not packet.is_discard]
        return np.sort(ticks) * float(stream.time_base)


def frames_at(path: Path, times: np.ndarray, pixels: str) -> Iterator[np.ndarray]:
    """An image in the format `pixels` for each of `times`, which are among the `frame_times`."""
    with _opened(path) as (container, stream):
        stream.codec_context.thread_type, frame = "AUTO", None
        for time in times:
            if frame is None or frame.time > time + _SAME_TIME:
                container.seek(round(time / stream.time_base), stream=stream)
                decoded, frame = container.decode(stream), None
            if frame is None or frame.time < time - _SAME_TIME:
                frame = next((frame for frame in decoded if frame.time >= time - _SAME_TIME), None)
            if frame is None or frame.time > time + _SAME_TIME:
                raise UserError.damaged(path, f"its frame at {time:.3f} s cannot be decoded")
            yield frame.to_ndarray(format=pixels)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    av = import_extra("av", "lerobot")
    if not path.is_file():
        raise UserError(f"The video {path} is missing.")
    try:
        with av.open(str(path)) as container:
            stream = container.streams.video[0]
            pixels = stream.codec_context.width * stream.codec_context.height
            ceilings.require_at_most(ceilings.PIXELS, pixels, "pixels in a frame", path)
            yield container, stream
    except (av.FFmpegError, IndexError) as error:
        raise UserError.damaged(path, error) from error
