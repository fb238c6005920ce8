"""Which frame of a LeRobot dataset's videos goes with which row. No frame ever comes from another episode."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.arrays import Frames
from reform_pl.data.formats.lerobot_meta import Meta
from reform_pl.data.log_checks import Check
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError, import_extra

NO_VIDEOS = "the dataset has no videos"
_DEPTH_CODES = 4095
_DEPTH_KEYS = ("video.depth_min", "video.depth_max", "video.shift", "video.use_log")
Spans = dict[int, tuple[float, float]]
_SAME_TIME = 1e-6


class Videos:
    """Of one camera."""

    def __init__(self, meta: Meta, camera: str) -> None:
        self.meta, self.camera, feature = meta, camera, meta.videos[camera]
        self._about = (feature.get("video_info") or {}) | (feature.get("info") or {})
        self._is_depth = bool(self._about.get("is_depth_map") or self._about.get("video.is_depth_map"))
        self._shape, self._half = tuple(feature["shape"]), 0.5 / (meta.rate or 1)
        self._times, self._spans, self._remarked = cache(frame_times), cache(self._spans_in), False

    def why_unusable(self) -> str | None:
        if not any(self.meta.folder.glob("videos/**/*.mp4")):
            return NO_VIDEOS
        if self._is_depth and not all(key in self._about for key in _DEPTH_KEYS):
            return "it is depth in a video, and meta/info.json does not say how that was coded"
        return None

    def header(self, rows: int) -> Frames:
        depth = np.float32 if self._about.get("depth_unit") == "m" else np.uint16
        return Frames((rows, *self._shape), np.dtype(depth if self._is_depth else np.uint8))

    def frames(self, path: Path, times: np.ndarray) -> Iterator[np.ndarray]:
        if not self._is_depth:
            return frames_at(path, times, "gray" if 1 in self._shape else "rgb24")
        near, far, shift, is_logarithmic = (self._about[key] for key in _DEPTH_KEYS)
        metres = (np.geomspace if is_logarithmic else np.linspace)(near + shift, far + shift, _DEPTH_CODES + 1) - shift
        values = metres if self.header(0).dtype.kind == "f" else (1000 * metres).round()
        return (values[codes] for codes in frames_at(path, times, "gray12le"))

    def place(self, episode: int, numbers: np.ndarray, stamps: np.ndarray) -> tuple[Path, np.ndarray]:
        """The video, and a time in it for each of the episode's rows, given their frame_index and timestamp."""
        path, start, stop = self.meta.span(self.camera, episode)
        times, spans = self._times(path), self._spans(path)
        stop = spans.get(episode, (start, stop))[1]
        self._check_spans(path, episode, spans, times[-1] + 2 * self._half if len(times) else 0)
        own = times[(times >= start - self._half) & (times < stop - self._half)]
        # Some writers give the last frame's own time as the end. It is ours unless another episode starts on it.
        if len(own) == len(numbers) - 1 and all(abs(first - stop) > self._half for first, _ in spans.values()):
            own = times[(times >= start - self._half) & (times < stop + self._half)]
        if len(own) < len(numbers):
            within = f"between from_timestamp {start:.3f} and to_timestamp {stop:.3f}" if stop < math.inf else "for it"
            raise UserError(
                f"Episode {episode} has {len(numbers)} rows, but {self.camera} has {len(own)} frames {within}: "
                f"{path} has no frame at {start + 2 * self._half * len(own):.3f} s that is this episode's."
            )
        beats = stamps / (2 * self._half)
        if len(own) == numbers.max() + 1 and numbers.min() >= 0:
            if not self._remarked and (abs(beats - numbers) > 0.5).any():
                found = (
                    f"The timestamps of episode {episode} do not keep to fps={self.meta.rate:g}, as when a wall clock "
                    f"gives them. {self.camera} has one frame for each row, so they are paired in order."
                )
                self.meta.checks.repaired(Check.METADATA, found, is_optional=False)
                self._remarked = True
            return path, own[numbers]
        nearest = own[np.searchsorted(own, start + stamps - self._half).clip(max=len(own) - 1)]
        keeps_time = (abs(beats - beats.round()) < 0.1).all() or own[-1] - nearest.max() < 5 * self._half
        if not (keeps_time and (abs(nearest - start - stamps) <= self._half).all()):
            raise UserError(
                f"Episode {episode} has {len(numbers)} rows and {len(own)} frames of {self.camera}, and its timestamps "
                f"({stamps.min():.3f} to {stamps.max():.3f} s) do not tell which go together."
            )
        return path, nearest

    def _spans_in(self, path: Path) -> Spans:
        """One that has no end in meta/ reaches to the next."""
        spans = {}
        for episode in self.meta.episodes if "file_index" in self.meta.info["video_path"] else ():
            with suppress(UserError):
                if (span := self.meta.span(self.camera, episode))[0] == path:
                    spans[episode] = span[1:]
        starts = [start for start, _ in spans.values()]
        return {
            episode: (start, stop if stop < math.inf else min((s for s in starts if s > start), default=math.inf))
            for episode, (start, stop) in spans.items()
        }

    def _check_spans(self, path: Path, episode: int, spans: Spans, end: float) -> None:
        if episode not in spans:
            return
        listing, (start, stop) = self.meta.folder / self.meta.listing, spans[episode]
        # Times that were carried over from the file before put every episode in another's place.
        is_shifted = min(spans.values())[0] > self._half and max(spans.values())[0] > end - self._half
        if start > end - self._half or is_shifted:
            raise UserError(
                f"{listing} gives episode {episode} of {self.camera} a from_timestamp of {start:.3f}, but {path} ends "
                f"at {end:.3f} s, before its episodes do. A merge of datasets can leave such times."
            )
        for other, (first, last) in spans.items():
            if other != episode and min(stop, last) - max(start, first) > self._half:
                raise UserError(
                    f"In {listing}, episodes {episode} and {other} overlap in {self.camera}: their from_timestamp and "
                    f"to_timestamp are {start:.3f} to {stop:.3f} s and {first:.3f} to {last:.3f} s."
                )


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
