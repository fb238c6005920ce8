"""Frames of a video, by their times."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from reform_pl.errors import UserError, import_extra


def frames_at(path: Path, times: np.ndarray, tolerance: float, is_grey: bool = False) -> Iterator[np.ndarray]:
    """One uint8 image for each of the rising `times`, which are in seconds, as `tolerance` is."""
    av = import_extra("av", "lerobot")
    if not path.is_file():
        raise UserError(f"The video {path} is missing. Download it, or train without cameras: data.cameras=[]")
    try:
        with av.open(str(path)) as container:
            stream = container.streams.video[0]
            container.seek(int(max(0, times[0] - tolerance) / stream.time_base), stream=stream)
            decoded, frame = container.decode(stream), None
            for time in times:
                if frame is None or frame.time < time - tolerance:
                    frame = next((frame for frame in decoded if frame.time >= time - tolerance), None)
                if frame is None or frame.time > time + tolerance:
                    raise UserError(f"{path} has no frame at {time:.3f} s, where the log has a row. Is it cut short?")
                yield frame.to_ndarray(format="gray" if is_grey else "rgb24")
    except (av.FFmpegError, IndexError) as error:
        raise UserError.damaged(path, error) from error
