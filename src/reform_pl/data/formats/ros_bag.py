"""The files of one ROS recording, and what its messages hold: numbers by their names, or images."""

import dataclasses
import os
import re
import tempfile
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.images import decoded
from reform_pl.utils.errors import UserError, did_you_mean, import_extra, setting

# The suffix by which rosbags knows each kind of file, by its first bytes.
MAGIC = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format": ".db3"}
_PART = re.compile(r"(.*)_(\d+)(\.\w+)")
_SEAMLESS_NANOSECONDS = 0.25e9  # No one sets up another episode as quickly.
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


def is_ros2_folder(folder: Path) -> bool:
    return (folder / "metadata.yaml").is_file() and b"rosbag2" in (folder / "metadata.yaml").read_bytes()


def recordings(paths: Sequence[Path]) -> list[list[Path]]:
    """`paths` in order, with the files of each split bag together."""
    groups: list[list[Path]] = []
    for path in paths:
        if groups and _continues(groups[-1][-1], path):
            groups[-1].append(path)
        else:
            groups.append([path])
    return groups


def _continues(earlier: Path, later: Path) -> bool:
    first, second = (_PART.fullmatch(str(path)) for path in (earlier, later))
    if not (first and second and first[1] == second[1] and _suffix_of(earlier) and _suffix_of(later)):
        return False
    if is_ros2_folder(later.parent):
        listed = (later.parent / "metadata.yaml").read_bytes()
        if all(os.fsencode(path.name) in listed for path in (earlier, later)):
            return True
    with suppress(UserError), _opened(earlier) as before, _opened(later) as after:
        return abs(after.start_time - before.end_time) < min(_SEAMLESS_NANOSECONDS, before.duration / 2)
    return False


class Bag:
    def __init__(self, paths: list[Path], message_types: Sequence[str | os.PathLike[str]]) -> None:
        self.paths, self.name, self._types = paths, str(paths[0]), dict[str, Any]()
        self.topics: dict[str, str] = {}  # The type of each.
        self._counts, starts = Counter[str](), []
        for path in paths:
            with _opened(path) as reader:
                starts.append(reader.start_time)
                for name, topic in reader.topics.items():
                    if topic.msgcount:
                        self.topics[name] = str(topic.msgtype)
                        self._counts[name] += topic.msgcount
        self._start, self.paths = min(starts), [path for _, path in sorted(zip(starts, paths, strict=True))]
        for place in map(Path, message_types):
            for file in sorted(place.rglob("*.msg")) if place.is_dir() else [place.expanduser()]:
                self._types |= self._defined_in(file)

    def ask_for_topics(self) -> str:
        listed = [f"{name} ({kind.rpartition('/')[2]}, {self._counts[name]:,})" for name, kind in self.topics.items()]
        commands = [name for name in self.topics if re.search("cmd|command|target|action|goal", name)]
        states = [name for name, kind in self.topics.items() if "JointState" in kind and name not in commands]
        guesses = {"observations": states[:1], "actions": commands[:1]}
        example = " ".join(setting(f"data.columns.{field}", names or ["TOPIC"]) for field, names in guesses.items())
        return (
            f"{self.name} is a ROS bag. Its topics, with their types and messages: {', '.join(listed) or 'none'}.\n"
            f"Name those to use, each as TOPIC or TOPIC.FIELD, and any cameras among the observations: {example}"
        )

    def split(self, column: str) -> tuple[str, list[str]]:
        """Its topic, and the fields that lead from a message to its values."""
        for topic in sorted(self.topics, key=len, reverse=True):
            if match := re.fullmatch(rf"/?{re.escape(topic.lstrip('/'))}(?:[.:/](.+))?", column):
                return topic, re.split("[.:/]", match[1]) if match[1] else []
        raise UserError(f"There is no topic {column}.{did_you_mean(column, self.topics)} {self.ask_for_topics()}")

    def type_of(self, column: str) -> str:
        return self.topics[self.split(column)[0]]

    def messages(self, topic: str, wanted: Container[int] | None = None) -> Iterator[tuple[float, Any]]:
        """Each one's seconds from the bag's start and, if its number is among those `wanted`, its content."""
        numbers = count()
        for path in self.paths:
            with _opened(path, self._types) as reader:
                if topic not in reader.topics:
                    continue
                self._require_defined(self.topics[topic], reader.typestore, topic)
                for connection, time, raw in reader.messages(reader.topics[topic].connections):
                    is_wanted = wanted is None or next(numbers) in wanted
                    yield (time - self._start) / 1e9, reader.deserialize(raw, connection.msgtype) if is_wanted else None

    def _require_defined(self, kind: str, store: Any, topic: str) -> None:
        try:
            store.get_msgdef(kind)
        except KeyError as error:
            missing = error.args[0] if kind in store.fielddefs else kind
            raise UserError(
                f"{self.name} does not define {missing}, which {topic} needs. Bags from before ROS 2 Iron hold no "
                f"definitions.\nGive its .msg file, or a folder of them: "
                + setting("data.message_types", [f"{missing}.msg"])
            ) from None

    def _defined_in(self, file: Path) -> dict[str, Any]:
        """A file is named after its type. Its package is the bag's for that name, or else the folder above msg/."""
        typesys = import_extra("rosbags.typesys", "ros")
        usual = f"{file.absolute().parent.parent.name}/msg/{file.stem}"
        named = [kind for kind in self.topics.values() if kind.endswith(f"/{file.stem}")]
        try:
            text = file.read_text(encoding="utf-8-sig", errors="replace")
            return typesys.get_types_from_msg(text, named[0] if named and usual not in named else usual)
        except (OSError, typesys.TypesysError) as error:
            raise UserError(f"data.message_types has {file}, which cannot be read as a .msg file: {error}") from error


@contextmanager
def _opened(path: Path, types: dict[str, Any] | None = None) -> Iterator[Any]:
    rosbags, typesys = import_extra("rosbags.highlevel", "ros"), import_extra("rosbags.typesys", "ros")
    with ExitStack() as stack:
        place = path
        if (suffix := _suffix_of(path)) and path.suffix != suffix:
            place = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"bag{suffix}")
            place.symlink_to(path)
        try:  # Bags from before ROS 2 Iron do not define their types.
            reader = rosbags.AnyReader([place], default_typestore=typesys.get_typestore(typesys.Stores.LATEST))
            store = stack.enter_context(reader).typestore
            store.register({name: fields for name, fields in (types or {}).items() if name not in store.fielddefs})
            yield reader
        except UserError:
            raise
        except Exception as error:  # Each kind of storage has errors of its own.
            tool = {".bag": "rosbag reindex", ".mcap": "mcap recover"}.get(suffix or "", "ros2 bag reindex")
            remedy = f"If its recording was interrupted, {tool} mends it."
            raise UserError(f"{path} cannot be read as a ROS bag ({error}). {remedy}") from error


def _suffix_of(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        start = file.read(16)
        return next((suffix for magic, suffix in MAGIC.items() if start.startswith(magic)), None)
    return None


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
