"""LeRobot 2.x and 3.0. Both name each row's episode and frame; they differ in how many episodes share a file."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from reform_pl.data.formats.arrays import UNREAD, Arrays, Fault, Log, Notes, blocks, several
from reform_pl.data.formats.images import WithImages
from reform_pl.data.formats.lerobot_meta import Meta
from reform_pl.data.formats.lerobot_videos import Videos
from reform_pl.data.formats.tables import ParquetFile
from reform_pl.data.log_checks import Check, Checks
from reform_pl.utils.errors import UserError, import_extra


def is_lerobot(folder: Path) -> bool:
    return (folder / "meta" / "info.json").is_file()


def read_lerobot(folder: Path, checks: Checks) -> Log:
    meta = Meta(folder, checks)
    videos = {camera: Videos(meta, camera) for camera in meta.videos}
    unusable = {camera: why for camera, video in videos.items() if (why := video.why_unusable())}
    opened, recordings = Log(f"LeRobot {meta.info.get('codebase_version', '')}".strip(), {}), {}
    for path in sorted(folder.glob("data/**/[!.]*.parquet")):
        notes = Notes(str(folder), meta.entries, meta.rate, meta.tasks, unusable=dict(unusable))
        try:
            recordings[path], opened.notes[str(path)] = _Recording(ParquetFile(path), folder, videos, notes), notes
        except UserError as error:
            episodes = meta.episodes_in(path)
            opened.faults.append(Fault(error, folder, episodes) if episodes else Fault(error, path))
    if not recordings:
        nothing = f"{folder} describes a LeRobot dataset, but has no Parquet files under data/. Download those."
        raise opened.faults[0] if opened.faults else UserError(nothing)

    for path, recording in list(recordings.items()):
        places = {meta.data_file(episode) for episode in recording.rows}
        if places and path not in places and places <= recordings.keys():
            found = f"{path} is left out: {meta.listing} has its episodes in other files."
            checks.repaired(Check.METADATA, found, is_optional=False)
            del recordings[path]
    files = Counter(episode for recording in recordings.values() for episode in recording.rows)
    if twice := [episode for episode, count in files.items() if count > 1]:
        opened.faults.append(Fault(f"{folder} has rows of episode {twice[0]} in more than one file.", folder, twice))
    lengths = {episode: len(rows) for recording in recordings.values() for episode, rows in recording.rows.items()}
    if lengths and Check.METADATA in checks:
        unreadable = {int(episode) for fault in opened.faults for episode in fault.episodes or ()}
        opened.faults += meta.faults(lengths, unreadable)
    opened.pieces = dict[str, Arrays]((str(path), recording) for path, recording in recordings.items())
    return opened


class _Recording:
    """One Parquet file, and the videos of its rows."""

    def __init__(self, file: ParquetFile, folder: Path, videos: dict[str, Videos], notes: Notes) -> None:
        self._table, self._folder, self._videos = WithImages(file, folder, notes), folder, videos
        count = next(iter(file.headers.values())).shape[0]
        self.headers = {
            camera: UNREAD if camera in notes.unusable else videos[camera].header(count) for camera in videos
        }
        self.headers |= {
            key: header for key, header in self._table.headers.items() if not {key, key.rpartition(".")[0]} & {*videos}
        }
        episodes = file["episode_index"].reshape(-1) if "episode_index" in file.headers else np.zeros(0)
        self.rows = {int(episode): np.flatnonzero(episodes == episode) for episode in np.unique(episodes)}

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._videos:
            raise UserError(f"{key} is a camera, and can only be part of the observations.")
        return self._table[key]

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        return blocks(self._table, key)

    def several(self, keys: Sequence[str], head: bool) -> list[np.ndarray]:
        return [self[key] for key in keys] if self._videos.keys() & keys else several(self._table, keys, head)

    def faults(self, camera: str, rows: np.ndarray) -> Iterator[Fault]:
        """Of the episodes with these rows. Nothing is decoded."""
        if camera in self._videos:
            import_extra("av", "lerobot")
            for episode in np.unique(self._columns[0][rows]).tolist():
                try:
                    self._place(camera, episode)
                except UserError as error:
                    yield Fault(error, self._folder, [episode])

    def frames(self, camera: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Of the rising `rows`."""
        if camera not in self._videos:
            yield from self._table.frames(camera, rows)
            return
        episodes = self._columns[0]
        for run in np.split(rows, np.flatnonzero(np.diff(episodes[rows])) + 1):
            path, times = self._place(camera, episode := int(episodes[run[0]]))
            yield from self._videos[camera].frames(path, times[np.searchsorted(self.rows[episode], run)])

    def _place(self, camera: str, episode: int) -> tuple[Path, np.ndarray]:
        _, numbers, stamps = (column[self.rows[episode]] for column in self._columns)
        return self._videos[camera].place(episode, numbers.astype(int), stamps.astype(float))

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        keys = ("episode_index", "frame_index", "timestamp")
        if absent := [key for key in keys if key not in self.headers]:
            raise UserError(f"{self._folder} has no {absent[0]}, which its videos need. Go without: data.cameras=[]")
        return [self._table[key].reshape(-1) for key in keys]
