"""Reading a log's cameras, frame by frame, at the size that training will use."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from reform_pl.data.cameras import DEPTH_TYPE, Cameras, FrameSize, Parts, channels_last, resized
from reform_pl.data.formats.arrays import Arrays, Fault, Frames, InMemory, blocks
from reform_pl.data.log_checks import Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError, abridged, setting
from reform_pl.utils.memory import require_bytes

DEFAULT_SIZE = (64, 64)
_FEWEST_PIXELS, _MOST_PIXELS, _MOST_VALUES = 96 * 96, 240 * 320, 2**31  # Of a frame at its own size, and of all frames.
# A picture is frozen if it stays within a codec's rounding for this many rows, and ten times as long as is usual,
# while some entry of the state crosses this fraction of its range.
_FROZEN_ROWS, _ROUNDING, _TRAVEL = 15, 2, 0.2


def read_cameras(sources: list[LogSource], size: FrameSize | None, catalogue: Catalogue) -> list[Cameras]:
    """One for each source, with an index for each of its steps. They share one array, which has no unwanted frame."""
    # Each piece, its steps, and the numbers of their frames.
    wanted = [
        (source, name, rows, np.unique(source.steps["frames"][rows]))
        for source in sources
        for name, rows in source.steps.by_origin()
    ]
    count = sum(len(numbers) for *_, numbers in wanted)
    parts = _parts(sources[0], _own_size(sources[0], count) if size == "own" else size or DEFAULT_SIZE)
    for camera in parts.cameras:
        faults = (
            fault for source, name, _, numbers in wanted for fault in _faults(source, name, camera, numbers, parts)
        )
        catalogue.refuse(faults, _without(camera, parts))
    frames = _room_for(count, parts, sources)

    by_camera = Cameras(parts, frames, np.zeros(0)).by_name()
    indices, first = {id(source): np.empty(len(source.steps), np.int64) for source in sources}, 0
    with progress_bar("Reading cameras", len(frames) * len(by_camera), "frame", leave=len(frames) > 5000) as bar:
        for source, name, rows, numbers in wanted:
            index = indices[id(source)][rows]
            index[:] = first + np.searchsorted(numbers, source.steps["frames"][rows])
            for camera, planes in by_camera.items():
                images = _images(source.log.pieces[name], camera, numbers, source.located.leading_axes)
                for place in range(first, first + len(numbers)):
                    try:
                        planes[place] = resized(next(images), parts.size)
                    except UserError as error:
                        row = rows.start + int(np.argmax(index == place))
                        cause = f"{camera} at {catalogue.place(source.steps, row)}: {error}"
                        remedy = catalogue.leaving_out(catalogue.keys_at(source.steps, np.array([row])))
                        raise UserError("\n".join(filter(None, [cause, remedy, _without(camera, parts)]))) from None
                    bar.update()
            first += len(numbers)
    return [Cameras(parts, frames, index) for index in indices.values()]


def refuse_frozen(sources: list[LogSource], cameras: Sequence[Cameras | None], catalogue: Catalogue) -> None:
    for source, seen in zip(sources, cameras, strict=True):
        if Check.FROZEN_CAMERAS not in catalogue.options.checks or not seen or not source.has_vectors("observations"):
            continue
        for camera, frames in seen.by_name().items():
            if len(rows := _frozen_rows(source.steps, frames, seen.index, camera in seen.parts.depths)):
                places = abridged([catalogue.place(source.steps, row) for row in rows], 4)
                places = places.replace(", episode", "; episode")
                raise catalogue.options.checks.refusal(
                    Check.FROZEN_CAMERAS,
                    f"{camera} is frozen or black while the state moves, from {places}.",
                    catalogue.leaving_out(catalogue.keys_at(source.steps, rows)),
                    _without(camera, seen.parts),
                )


def _frozen_rows(steps: Steps, frames: np.ndarray, index: np.ndarray, is_depth: bool) -> np.ndarray:
    """The first row of each stretch in which the picture is frozen."""
    firsts, held = [], None
    for row, (frame, follows_an_end) in enumerate(zip(index, np.roll(steps["ends"], 1), strict=True)):
        picture = frames[frame].astype(np.float32)
        if held is None or follows_an_end or abs(picture - held).max() > _ROUNDING * (not is_depth):
            firsts.append(row)
            held = picture
    starts, states = np.array(firsts), steps["observations"]
    lengths, episodes = np.diff(starts, append=len(steps)), int(steps["ends"].sum())
    # A picture of the goal changes only between episodes. One that never changes at all shows nothing.
    is_blank = len(starts) == episodes and all(np.array_equal(frames[index[row]], frames[index[0]]) for row in starts)
    shortest = _FROZEN_ROWS if is_blank else max(_FROZEN_ROWS, 10 * np.quantile(lengths, 0.75))
    reach = _TRAVEL * np.ptp(states, axis=0)
    long = zip(starts[lengths >= shortest], lengths[lengths >= shortest], strict=True)
    rows = np.array([row for row, length in long if (np.ptp(states[row : row + length], axis=0) > reach).any()], int)
    # In a simulator the picture stands still whenever the robot is out of view, as it then is in most episodes.
    is_usual = episodes >= 4 and 4 * len(np.unique(steps["episode"][rows])) > 3 * episodes
    return rows[:0] if is_usual and not is_blank else rows


def _own_size(source: LogSource, count: int) -> tuple[int, int]:
    """The largest camera's, scaled into the limits. It depends on the log alone, and not on the machine."""
    shapes = [channels_last(source.headers[key].shape[source.located.leading_axes :]) for key in source.located.cameras]
    height, width, _ = max(shapes, key=lambda shape: shape[0] * shape[1])
    room = _MOST_VALUES / (count * sum(shape[2] for shape in shapes))
    scale = math.sqrt(max(_FEWEST_PIXELS, min(height * width, _MOST_PIXELS, room)) / (height * width))
    return max(8, round(scale * height)), max(8, round(scale * width))


def _parts(source: LogSource, size: tuple[int, int]) -> Parts:
    axes, headers = source.located.leading_axes, source.headers
    parts = Parts(
        {key: len(names) for key, names in source.located.naming["observations"].items()},
        {key: channels_last(headers[key].shape[axes:])[2] for key in source.located.cameras},
        size,
    )
    if min(size) < 8 or parts.vector_dim > math.prod(size):
        raise UserError(f"data.image_size={list(size)} is too small: it needs 8 x 8, and a pixel for each state entry.")
    return replace(
        parts, depths={key: headers[key].dtype.name for key in parts.cameras if headers[key].dtype != "uint8"}
    )


def _room_for(count: int, parts: Parts, sources: list[LogSource]) -> np.ndarray:
    shape, dtype = (count, *parts.size, sum(parts.cameras.values())), np.dtype(DEPTH_TYPE if parts.depths else np.uint8)
    read_whole = [
        piece.headers[camera].nbytes
        for source in sources
        for piece in source.log.pieces.values()
        if not (hasattr(piece, "blocks") or hasattr(piece, "frames") or isinstance(piece, InMemory))
        for camera in parts.cameras.keys() & piece.headers.keys()
    ]
    remedy = "Use a smaller data.image_size, fewer data.cameras or fewer data.episode_ids."
    require_bytes(
        math.prod(shape) * dtype.itemsize + max(read_whole, default=0), next(iter(sources[0].log.pieces)), remedy
    )
    return np.empty(shape, dtype)


def _faults(source: LogSource, name: str, camera: str, numbers: np.ndarray, parts: Parts) -> Iterator[Fault]:
    piece, axes, home = source.log.pieces[name], source.located.leading_axes, source.log.home_of(name)
    (shape, dtype), leader = piece.headers[camera], source.located.cameras[0]
    found, expected = (math.prod(piece.headers[key].shape[:axes]) for key in (camera, leader))
    if found != expected:
        yield Fault(f"{name}: {camera} has {found:,} frames, and {leader} has {expected:,}.", home)
    elif (channels_last(shape[axes:])[2], dtype.name) != (parts.cameras[camera], parts.depths.get(camera, "uint8")):
        yield Fault(f"{name}: {camera} has other channels or values than elsewhere ({shape[axes:]}, {dtype}).", home)
    elif hasattr(piece, "faults"):
        yield from piece.faults(camera, numbers)


def _without(camera: str, parts: Parts) -> str:
    others = [other for other in parts.cameras if other != camera]
    return f"To go on without that camera: {setting('data.cameras', others)}" if others or parts.vectors else ""


def _images(piece: Arrays, key: str, numbers: np.ndarray, axes: int) -> Iterator[np.ndarray]:
    if isinstance(piece.headers[key], Frames):
        return piece.frames(key, numbers)  # type: ignore[attr-defined]
    images = (image for block in blocks(piece, key) for image in block.reshape(-1, *block.shape[axes:]))
    return compress(images, np.isin(np.arange(numbers[-1] + 1), numbers))
