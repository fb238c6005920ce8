"""ROS 1 bags, and ROS 2's in SQLite or MCAP. A bag is an episode, and a row is a command with the latest state."""

import logging
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.errors import UserError, abridged, did_you_mean, import_extra, setting
from reform_pl.formats.arrays import UNREAD, Frames, InMemory, Log, Notes
from reform_pl.formats.fields import Columns, named_by_user
from reform_pl.formats.ros_messages import IMAGE_TYPES, image_in, numbers_in

log = logging.getLogger(__name__)

# The suffix by which rosbags knows each kind of file, by its first bytes.
MAGIC = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format": ".db3"}
_STALE_NANOSECONDS, _STALE_PERIODS = 0.5e9, 10


def is_ros2_folder(folder: Path) -> bool:
    return (folder / "metadata.yaml").is_file() and b"rosbag2" in (folder / "metadata.yaml").read_bytes()


def read_bag(path: Path, columns: Columns | None, cameras: Sequence[str] | None) -> Log:
    """Times are those at which messages were recorded: commands seldom carry their own."""
    given, bag = named_by_user(columns), _Bag(path)
    if others := given.keys() - {"observations", "actions"}:
        raise UserError(f"A bag gives observations and actions, and no {min(others)}. For rewards, use data.reward.")
    if len(given) < 2:
        raise UserError(bag.ask_for_topics())
    asked = list(dict.fromkeys([*given["actions"], *given["observations"], *(cameras or ())]))
    series = {column: bag.series(column) for column in asked}
    commands = series[asked[0]][0]
    commands = commands[commands >= max(times[0] for times, _, _ in series.values())]
    if not len(commands):
        raise UserError(f"{path} has no command on {asked[0]} after all of {abridged(asked[1:])} have begun.")
    rows = {column: np.searchsorted(times, commands, side="right") - 1 for column, (times, _, _) in series.items()}
    rows[asked[0]] = np.arange(len(series[asked[0]][0]))[-len(commands) :]  # Even where two share a time.
    for column in [column for column in asked if column not in given["actions"]]:
        _warn_if_stale(path, column, series[column][0], commands - series[column][0][rows[column]])
    bag.keep({column: values[rows[column]] for column, (_, values, _) in series.items()})
    period = np.median(np.diff(commands)) if len(commands) > 1 else 0
    notes = Notes(entries={column: one[2] for column, one in series.items()}, rate=1e9 / period if period else None)
    return Log("a ROS bag", {str(path): bag}, pieces_are_episodes=True, notes={str(path): notes})


def _warn_if_stale(path: Path, column: str, times: np.ndarray, ages: np.ndarray) -> None:
    usual = np.median(np.diff(times)) if len(times) > 1 else 0
    if ages.max() > max(_STALE_NANOSECONDS, _STALE_PERIODS * usual):
        log.warning(
            "%s: %s falls silent, and is %.1f s old at frame %d.", path, column, ages.max() / 1e9, ages.argmax()
        )


class _Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as reader:
            self.topics: dict[str, Any] = {name: topic for name, topic in reader.topics.items() if topic.msgcount}
        self.headers = dict.fromkeys(self.topics, UNREAD)

    def ask_for_topics(self) -> str:
        listed = [
            f"{name} ({str(one.msgtype).rpartition('/')[2]}, {one.msgcount:,})" for name, one in self.topics.items()
        ]
        commands = [name for name in self.topics if re.search("cmd|command|target|action|goal", name)]
        states = [
            name for name, one in self.topics.items() if "JointState" in str(one.msgtype) and name not in commands
        ]
        guesses = {"observations": states[:1], "actions": commands[:1]}
        example = " ".join(setting(f"data.columns.{field}", names or ["TOPIC"]) for field, names in guesses.items())
        return (
            f"{self.path} is a ROS bag. Its topics, with their types and messages: {', '.join(listed) or 'none'}.\n"
            f"Name those to use, each as TOPIC or TOPIC.FIELD, and any cameras among the observations: {example}"
        )

    def series(self, column: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Times [messages], values [messages, n] and their names. For a camera, the values are messages' numbers."""
        topic, field = self._split(column)
        if self.topics[topic].msgtype in IMAGE_TYPES:
            times = np.array([time for time, _ in self._messages(topic, wanted=())])
            return times, np.arange(len(times)), []
        try:
            messages = [(time, numbers_in(message, field)) for time, message in self._messages(topic)]
        except UserError as error:
            raise UserError(f"{self.path}, {topic}: {error}") from None
        names = list(dict.fromkeys(name for _, numbers in messages for name in numbers))
        if not names:
            raise UserError(f"{self.path}: {column} holds no numbers.")
        # An arm and its gripper may each publish their own joints.
        latest: dict[str, float] = {}
        rows = []
        for time, numbers in messages:
            latest |= numbers
            if numbers and len(latest) == len(names):
                rows.append((time, [latest[name] for name in names]))
        times, values = map(np.array, zip(*rows, strict=True))
        return times, values, ["" if name.startswith("[") else name for name in names]

    def keep(self, columns: dict[str, np.ndarray]) -> None:
        self._columns = InMemory(columns)
        self.headers = self._columns.headers | {
            topic: UNREAD for topic in self.topics if topic not in [self._split(column)[0] for column in columns]
        }
        for column, values in columns.items():
            if values.ndim == 1:
                try:
                    image = next(self.frames(column, np.arange(1)))
                except UserError as error:
                    raise UserError(f"{self.path}, {column}: {error}") from None
                self.headers[column] = Frames((len(values), *image.shape), image.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        return self._columns[key]

    def frames(self, camera: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Of the rising `rows`."""
        repeats = np.bincount(self._columns[camera][rows])
        messages = self._messages(self._split(camera)[0], set(np.flatnonzero(repeats).tolist()))
        for count, (_, message) in zip(repeats, messages, strict=False):
            yield from [image_in(message)] * count if count else ()

    def _split(self, column: str) -> tuple[str, list[str]]:
        for topic in sorted(self.topics, key=len, reverse=True):
            if match := re.fullmatch(rf"/?{re.escape(topic.lstrip('/'))}(?:[.:/](.+))?", column):
                return topic, re.split("[.:/]", match[1]) if match[1] else []
        raise UserError(f"There is no topic {column}.{did_you_mean(column, self.topics)} {self.ask_for_topics()}")

    def _messages(self, topic: str, wanted: Any = None) -> Iterator[tuple[int, Any]]:
        """Each one's time and, if its number is among those `wanted`, its content."""
        with self._open() as reader:
            for number, (connection, time, raw) in enumerate(reader.messages(reader.topics[topic].connections)):
                yield time, reader.deserialize(raw, connection.msgtype) if wanted is None or number in wanted else None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        rosbags, types = import_extra("rosbags.highlevel", "ros"), import_extra("rosbags.typesys", "ros")
        with ExitStack() as stack:
            path = self.path
            if (suffix := _suffix_of(path)) and path.suffix != suffix:
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"bag{suffix}")
                path.symlink_to(self.path)
            try:  # Bags from before ROS 2 Iron do not define their types.
                yield stack.enter_context(
                    rosbags.AnyReader([path], default_typestore=types.get_typestore(types.Stores.LATEST))
                )
            except UserError:
                raise
            except Exception as error:  # Each kind of storage has errors of its own.
                tool = {".bag": "rosbag reindex", ".mcap": "mcap recover"}.get(suffix or "", "ros2 bag reindex")
                remedy = f"If its recording was interrupted, {tool} mends it."
                raise UserError(f"{self.path} cannot be read as a ROS bag ({error}). {remedy}") from error


def _suffix_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    return next((suffix for magic, suffix in MAGIC.items() if start.startswith(magic)), None)
