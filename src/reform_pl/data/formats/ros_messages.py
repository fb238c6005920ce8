"""What a ROS message holds: numbers by their names, or an image."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from reform_pl.data.formats.images import decoded
from reform_pl.utils.errors import UserError

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_NO_VALUES = ("header", "layout", "covariance", "time_from_start", "__msgtype__")
_OF_JOINTS = ("position", "positions", "velocity", "velocities", "effort")
# Each encoding's type of value, its channels, and those of them that are red, green and blue.
_ENCODINGS = {
    **dict.fromkeys(("rgb8", "8UC3"), ("u1", 3, [0, 1, 2])),
    "bgr8": ("u1", 3, [2, 1, 0]),
    "rgba8": ("u1", 4, [0, 1, 2]),
    "bgra8": ("u1", 4, [2, 1, 0]),
    **dict.fromkeys(("mono8", "8UC1"), ("u1", 1, [0])),
    **dict.fromkeys(("mono16", "16UC1"), ("u2", 1, [0])),
    "32FC1": ("f4", 1, [0]),
}
_PNG = b"\x89PNG"


def numbers_in(message: Any, field: list[str], ahead: float) -> dict[str, float]:
    """Of `field`, or else all of them. Joints go by their names, and give their positions unless asked for more.

    A trajectory gives its values `ahead` seconds from its start, or at its end if that is sooner.
    """
    joints = getattr(message, "joint_names", None) or getattr(message, "name", None)
    if (points := _points(message)) is None:
        return _numbers(message, joints, field)
    times = seconds_ahead(message)
    later = next((place for place, time in enumerate(times) if time > ahead), None)
    if later is None:
        return _numbers(points[-1], joints, field) if points else {}
    before, after = (_numbers(points[place], joints, field) for place in (max(0, later - 1), later))
    fraction = (ahead - times[later - 1]) / (times[later] - times[later - 1]) if later else 1
    return {name: (1 - fraction) * before.get(name, value) + fraction * value for name, value in after.items()}


def joint_field(message: Any) -> str:
    """The field that a message of joints gives when none is asked for; "" for any other."""
    values = (_points(message) or [message])[-1]
    return next(
        (name for name in _OF_JOINTS if isinstance(one := getattr(values, name, 0), np.ndarray) and one.size), ""
    )


def seconds_ahead(message: Any) -> list[float]:
    """Of each point of a trajectory."""
    return [point.time_from_start.sec + point.time_from_start.nanosec / 1e9 for point in _points(message) or ()]


def _points(message: Any) -> list[Any] | None:
    return message.points if hasattr(message, "joint_names") and hasattr(message, "points") else None


def _numbers(message: Any, joints: Any, field: list[str]) -> dict[str, float]:
    if isinstance(joints, list) and not field:
        field = list(filter(None, [joint_field(message)]))
    for name in field:
        if name not in (known := _fields(message)):
            raise UserError(f"there is no field {name}, only {', '.join(known) or 'a value'}")
        message = getattr(message, name)
    if isinstance(joints, list) and isinstance(message, np.ndarray) and len(joints) == len(message):
        return dict(zip(joints, message.tolist(), strict=True))
    return dict(_leaves(message, ""))


def image_in(message: Any) -> np.ndarray:
    """[height, width, 1 or 3]"""
    content = message.data.tobytes()
    if not hasattr(message, "encoding"):
        if message.format.startswith("32FC1"):
            raise UserError("its depth is compressed from 32FC1, which cannot be read. Record the raw topic.")
        return decoded(content[max(0, content.find(_PNG)) :] if "compressedDepth" in message.format else content)
    if message.encoding not in _ENCODINGS:
        raise UserError(f"its encoding is {message.encoding}, and not one of {', '.join(_ENCODINGS)}.")
    kind, channels, order = _ENCODINGS[message.encoding]
    try:
        rows = np.frombuffer(content, (">" if message.is_bigendian else "<") + kind).reshape(message.height, -1)
        return rows[:, : message.width * channels].reshape(message.height, -1, channels)[..., order].astype(kind)
    except ValueError as error:
        raise UserError("its bytes are not a whole image.") from error


def _fields(message: Any) -> list[str]:
    fields = dataclasses.fields(message) if dataclasses.is_dataclass(message) else ()
    return [field.name for field in fields if field.name not in _NO_VALUES and not field.name.isupper()]


def _leaves(value: Any, name: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, int | float):
        yield name, value
    elif isinstance(value, np.ndarray | list):
        for index, part in enumerate(value.tolist() if isinstance(value, np.ndarray) else value):
            yield from _leaves(part, f"{name}[{index}]")
    for field in _fields(value):
        # std_msgs wrap everything in `data`, which names nothing.
        yield from _leaves(getattr(value, field), name if field == "data" else f"{name}.{field}".lstrip("."))
