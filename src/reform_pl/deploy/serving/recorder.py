"""Writing episodes to a folder, on a thread of its own, so that no disk holds up a robot."""

import logging
import os
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from reform_pl.data.formats.served import SUFFIX, RecordingLayout, Row, RowEncoder, layout_of
from reform_pl.storage.files import locked, write_bytes
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

_WRITE_EVERY = 0.25  # Seconds.
_MOST_WAITING = 3_000


@dataclass(eq=False)
class RecordedEpisode:
    encoder: RowEncoder
    path: Path | None = None  # Until it is first written.


class Recorder:
    def __init__(self, folder: Path, layout: RecordingLayout) -> None:
        self.folder, self.layout = folder, layout
        self.failure: str | None = None  # Once it has had to stop.
        self._waiting: deque[tuple[RecordedEpisode, list[Row]]] = deque()
        self._numbers = count(1 + max(map(_number, _earlier(folder, layout)), default=-1))

    def add(self, episode: RecordedEpisode, rows: list[Row]) -> None:
        if len(self._waiting) > _MOST_WAITING:
            self._stop("the disk cannot keep up")
        if not self.failure:
            self._waiting.append((episode, rows))

    def write(self) -> None:
        due: dict[RecordedEpisode, list[Row]] = defaultdict(list)
        for _ in range(len(self._waiting)):
            episode, rows = self._waiting.popleft()
            due[episode] += rows
        try:
            for episode, rows in due.items():
                self._append(episode, episode.encoder.encoded(rows))
        except Exception as error:  # The robot goes on, whatever it is.
            self._stop(str(error))
            self._waiting.clear()

    def _append(self, episode: RecordedEpisode, content: bytes) -> None:
        if episode.path is None:
            episode.path = self.folder / f"episode_{next(self._numbers):06}{SUFFIX}"
            write_bytes(episode.path, content)
            return
        with episode.path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def _stop(self, cause: str) -> None:
        if not self.failure:
            self.failure = f"Recording has stopped, and what {self.folder} holds is whole. The cause: {cause}"
            log.error("%s", self.failure)


@contextmanager
def recording(folder: Path, layout: RecordingLayout) -> Iterator[Recorder]:
    with locked(folder / ".lock", if_taken=f"Another server is recording in {folder}. Give each its own folder."):
        recorder, ended = Recorder(folder, layout), threading.Event()

        def keep_writing() -> None:
            while not ended.wait(_WRITE_EVERY):
                recorder.write()
            recorder.write()

        (thread := threading.Thread(target=keep_writing)).start()
        try:
            yield recorder
        finally:
            ended.set()
            thread.join()


def _earlier(folder: Path, layout: RecordingLayout) -> list[Path]:
    """The episodes that are there already. A folder can only be read if all in it are alike."""
    files = sorted(folder.glob("[!.]*"))
    episodes = [path for path in files if path.suffix == SUFFIX]
    if files and not episodes:
        raise UserError(f"record={folder} holds other files, such as {files[0].name}. Name a new folder.")
    if episodes and layout_of(episodes[0]) != layout:
        raise UserError(f"record={folder} has episodes with other observations or actions. Name a new folder.")
    return episodes


def _number(path: Path) -> int:
    digits = path.stem.rpartition("_")[2]
    return int(digits) if digits.isdecimal() else -1
