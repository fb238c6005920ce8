"""What a LeRobot dataset's meta/ says, and where the files disagree with it."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from reform_pl.data.formats.arrays import Fault, several
from reform_pl.data.formats.tables import ParquetFile
from reform_pl.data.log_checks import Check, Checks
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, abridged

Record = dict[str, Any]


class Meta:
    def __init__(self, folder: Path, checks: Checks) -> None:
        self.folder, self.checks, file = folder, checks, folder / "meta" / "info.json"
        try:
            self.info: Record = parsed_json(file.read_bytes(), file)
            self.features: dict[str, Record] = self.info["features"]
            self.videos = {name: feature for name, feature in self.features.items() if feature["dtype"] == "video"}
            self.entries = {name: _flat(feature.get("names")) for name, feature in self.features.items()}
            self.rate = float(self.info["fps"]) if self.videos or self.info.get("fps") else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise UserError.damaged(file, error) from error
        self.listing = "meta/episodes" if (folder / "meta" / "episodes").is_dir() else "meta/episodes.jsonl"
        listed = self._records("episodes.jsonl", "episodes/**/*.parquet")
        self.episodes = {int(record["episode_index"]): record for record in listed if "episode_index" in record}
        self.tasks = {
            str(record.get("task_index")): str(record.get("task", record.get("__index_level_0__")))
            for record in self._records("tasks.jsonl", "tasks.parquet")
        }

    def _records(self, *patterns: str) -> Iterator[Record]:
        for path in sorted(path for pattern in patterns for path in (self.folder / "meta").glob(pattern)):
            try:
                yield from _parquet_records(path) if path.suffix == ".parquet" else _json_records(path)
            except UserError as error:
                if Check.METADATA in self.checks:
                    raise self.checks.refusal(Check.METADATA, str(error)) from None

    def data_file(self, episode: int) -> Path | None:
        """Where the episode's rows should be, if that is said."""
        try:
            return self._path("data_path", episode, "data")
        except UserError:
            return None

    def episodes_in(self, file: Path) -> list[int]:
        numbered = re.fullmatch(r"episode_(\d+)", file.stem)
        return [int(numbered[1])] if numbered else [one for one in self.episodes if self.data_file(one) == file]

    def span(self, camera: str, episode: int) -> tuple[Path, float, float]:
        """The video, and the times in it at which the episode starts and stops."""
        path, record = self._path("video_path", episode, f"videos/{camera}", camera), self.episodes.get(episode, {})
        start, stop = (record.get(f"videos/{camera}/{end}_timestamp") for end in ("from", "to"))
        return path, float(start or 0), math.inf if stop is None else float(stop)

    def _path(self, template: str, episode: int, prefix: str, camera: str = "") -> Path:
        try:
            if "file_index" in (pattern := self.info[template]):
                numbers = {key: int(self.episodes[episode][f"{prefix}/{key}"]) for key in ("chunk_index", "file_index")}
            else:
                numbers = dict.fromkeys(("episode_chunk", "chunk_index"), episode // self.info["chunks_size"])
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise UserError(
                f"{self.folder / self.listing} does not say where episode {episode} of {camera} is."
            ) from error
        try:
            return self.folder / pattern.format(video_key=camera, episode_index=episode, **numbers)
        except (KeyError, IndexError, ValueError, AttributeError) as error:
            raise UserError(
                f"{template} in {self.folder / 'meta' / 'info.json'} cannot be filled in: {error}"
            ) from error

    def faults(self, lengths: dict[int, int], unreadable: set[int]) -> Iterator[Fault]:
        """`lengths` are the rows that the files have of each episode."""
        where, listed, checks = self.folder / self.listing, self.episodes, self.checks
        if listed and (unlisted := [one for one in lengths if one not in listed]):
            cause = f"{where} does not list {_episodes(unlisted)}, perhaps as deleted, but data/ has the rows."
            yield Fault(checks.refusal(Check.METADATA, cause), self.folder, unlisted)
        if missing := [one for one in listed if one not in lengths and one not in unreadable]:
            cause = f"{where} lists {len(listed)} episodes, but the rows of {_episodes(missing)} are missing from data/"
            checks.repaired(Check.METADATA, f"{cause}. The others are read.", is_optional=False)
        if uneven := [one for one, rows in lengths.items() if listed.get(one, {}).get("length", rows) != rows]:
            first = uneven[0]
            cause = f"{where} gives episode {first} {listed[first]['length']} rows, where data/ has {lengths[first]}."
            yield Fault(checks.refusal(Check.METADATA, cause), self.folder, uneven)


def _episodes(numbers: list[int]) -> str:
    return f"episode{'s' * (len(numbers) > 1)} {abridged(list(map(str, numbers)))}"


def _flat(names: Any) -> list[str]:
    """Entries are named by a list, a list of lists, or lists under headings such as `motors`."""
    if isinstance(names, dict) and all(isinstance(place, int) for place in names.values()):
        return sorted(names, key=names.__getitem__)
    if isinstance(names, dict | list):
        return [name for part in (names.values() if isinstance(names, dict) else names) for name in _flat(part)]
    return [] if names is None else [str(names)]


def _json_records(path: Path) -> list[Record]:
    try:
        return [dict(parsed_json(line, path)) for line in path.read_bytes().splitlines() if line.strip()]
    except (OSError, ValueError, TypeError) as error:
        raise UserError.damaged(path, error) from error


def _parquet_records(path: Path) -> list[Record]:
    file = ParquetFile(path)
    keys = [key for key in file.headers if not key.startswith("stats")]
    columns = {key: values.tolist() for key, values in zip(keys, several(file, keys), strict=True)}
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
