"""LeRobot 2.x and 3.0. Both name each row's episode and frame; they differ in how many episodes share a file."""

import io
import json
import logging
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from reform_pl.errors import UserError
from reform_pl.formats.arrays import Arrays, Log
from reform_pl.formats.tables import ParquetFile
from reform_pl.formats.video import frames_at
from reform_pl.support.memory import Header

log = logging.getLogger(__name__)


def is_lerobot(folder: Path) -> bool:
    return (folder / "meta" / "info.json").is_file()


def read_lerobot(folder: Path) -> Log:
    dataset = _Dataset(folder)
    pieces: dict[str, Arrays] = {
        str(path): _Recording(ParquetFile(path), dataset) for path in sorted(folder.glob("data/**/[!.]*.parquet"))
    }
    if not pieces:
        raise UserError(f"{folder} describes a LeRobot dataset, but has no Parquet files under data/. Download those.")
    return Log(f"LeRobot {dataset.info.get('codebase_version', '')}".strip(), pieces)


class _Dataset:
    """What meta/ says of the cameras."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.info: dict[str, Any] = json.loads((folder / "meta" / "info.json").read_bytes())
            features = self.info["features"].items()
            self.cameras = {name: feature for name, feature in features if feature["dtype"] in ("video", "image")}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise UserError.damaged(folder / "meta" / "info.json", error) from error
        videos = [name for name, feature in self.cameras.items() if feature["dtype"] == "video"]
        if videos and not any(folder.glob("videos/**/*.mp4")):
            log.warning("%s has no videos, so %s cannot be used.", folder, ", ".join(videos))
            self.cameras = {name: feature for name, feature in self.cameras.items() if name not in videos}

    def video_of(self, camera: str, episode: int) -> tuple[Path, float]:
        """The file, and the time in it at which the episode starts."""
        try:
            if "file_index" in (template := self.info["video_path"]):
                row = self._episodes[episode]
                chunk, file, start = (
                    row[f"videos/{camera}/{key}"] for key in ("chunk_index", "file_index", "from_timestamp")
                )
                numbers = {"chunk_index": int(chunk), "file_index": int(file)}
            else:
                numbers, start = {"episode_chunk": episode // self.info["chunks_size"], "episode_index": episode}, 0
            return self.folder / template.format(video_key=camera, **numbers), float(start)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise UserError(
                f"{self.folder}/meta does not say where episode {episode} of {camera} is ({error})."
            ) from error

    @cached_property
    def _episodes(self) -> dict[int, dict[str, Any]]:
        episodes = {}
        for file in map(ParquetFile, self.folder.glob("meta/episodes/**/*.parquet")):
            columns = {key: file[key] for key in file.headers if key.startswith("videos/")}
            for row, episode in enumerate(file["episode_index"].tolist()):
                episodes[episode] = {key: values[row] for key, values in columns.items()}
        return episodes


class _Recording:
    """One Parquet file, and the cameras of its rows."""

    def __init__(self, file: ParquetFile, dataset: _Dataset) -> None:
        self.file, self.dataset = file, dataset
        rows = next(iter(file.headers.values())).shape[0]
        headers = {key: header for key, header in file.headers.items() if key.rpartition(".")[0] not in dataset.cameras}
        headers |= {
            key: Header((rows, *camera["shape"]), np.dtype(np.uint8)) for key, camera in dataset.cameras.items()
        }
        self.headers = dict(sorted(headers.items()))  # As `Policy.act` joins a dict.

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self.dataset.cameras:
            raise UserError(f"{key} is a camera. Name it in data.cameras, not in data.columns.")
        return self.file[key]

    def frames(self, camera: str) -> Iterator[np.ndarray]:
        """[height, width, channels] for each row."""
        feature = self.dataset.cameras[camera]
        is_grey = 1 in feature["shape"]
        if feature["dtype"] == "image":
            for content in self.file[f"{camera}.bytes"]:
                try:
                    yield np.asarray(Image.open(io.BytesIO(content)).convert("L" if is_grey else "RGB"))
                except OSError as error:
                    raise UserError.damaged(self.file.path, error) from error
            return
        episodes, times = self.file["episode_index"].reshape(-1), self.file["timestamp"].reshape(-1).astype(float)
        starts = np.flatnonzero(np.append(True, (np.diff(episodes) != 0) | (np.diff(times) < 0)))
        for first, run in zip(starts, np.split(times, starts[1:]), strict=True):
            path, offset = self.dataset.video_of(camera, int(episodes[first]))
            yield from frames_at(path, offset + run, 0.5 / self.dataset.info["fps"], is_grey)
