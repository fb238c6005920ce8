"""OCBench's lite tasks: its published shards, or demonstrations by its experts in the same format."""

import json
import os
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from reform_pl.data.array_checks import as_finite_floats, as_flags, as_observations, require_equal_lengths
from reform_pl.data.formats.npz import NpzFile
from reform_pl.data.transitions import Transitions, joined, row_numbers
from reform_pl.envs.collecting import Recipe, cached, collect_files, collected_physics, shards_in, validation_path
from reform_pl.envs.ocbench.env import Expert, known_dataset, lite_tasks
from reform_pl.envs.published import PublishedSuite
from reform_pl.envs.settings import DataSettings, EnvSettings, Task
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Origin, Record
from reform_pl.storage.download import DownloadError, download
from reform_pl.storage.files import existing_path
from reform_pl.utils.errors import UserError

# The release that ocbench 1.0.2 reads. Its own downloader uses the same folders, so the two share their files.
RELEASE = "fd771640f7a47879d8b06657fe05389641b5bff9"
OFFICIAL_URL = f"https://huggingface.co/datasets/seohongpark/ocbench/resolve/{RELEASE}"
_REVISION = 1  # Of the recipe that collects.
_PER_STEP = ("actions", "rewards", "masks", "terminals")


class OCBenchSuite(PublishedSuite):
    def __init__(self, env: EnvSettings, task: Task | None) -> None:
        self.dataset = known_dataset(env.id)
        if task not in (None, 1):
            raise UserError(f"OCBench names its task in the id, as {self.dataset} does. Remove task={task}.")
        super().__init__(env, task)
        self.horizon = lite_tasks()[self.dataset].max_episode_steps

    def run_name(self, data: DataSettings) -> str:
        return self.dataset.removesuffix("-v0") if self.env.name == "ocbench" else self.env.name

    def simulator(self, data: DataSettings) -> Simulator:
        return self._simulator("ocbench", self.dataset)

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        path = existing_path(data.single_path) if data.single_path else self.find(data, began_on)
        files = shards_in(path) if path.is_dir() else [path]
        origin: Origin = "file" if data.path else "collected"
        if not data.path and path.is_dir():  # Only what the release lists is official.
            files, origin = [path / name for name in self._listed(data) if not name.endswith("-val.npz")], "official"
        transitions, beside = joined(list(map(read_ocbench, files))), validation_path(files[0])
        validation = self._as_observed(read_ocbench(beside)) if beside.exists() else None
        physics = collected_physics(files[0])
        return Dataset(
            self._as_observed(transitions), origin, validation, physics, revision=_REVISION if physics else None
        )

    def cached_path(self, data: DataSettings, episodes: int, **made_by: Any) -> Path:
        recipe = Recipe(self.dataset, episodes, self.horizon, data.seed, made_by.get("revision", _REVISION))
        return cached(recipe, data.dir, made_by.get("physics"))

    def collect(self, path: Path, episodes: int, seed: int, workers: int | None, **more: Any) -> None:
        if more:
            raise UserError("rows is for OGBench. An episode of OCBench ends with its task, or at its time limit.")
        recipe = Recipe(self.dataset, episodes, self.horizon, seed, _REVISION)
        collect_files(path, recipe, (Expert, self.dataset), "ocbench", workers, observation_interval=1)

    def official_path(self, data: DataSettings) -> Path:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ocbench", "datasets").expanduser()
        return (data.dir or usual) / "lite" / self.dataset

    def download(self, data: DataSettings) -> None:
        for name, size in self._listed(data).items():
            self._fetch(data, f"lite/{self.dataset}/{name}", path := self.official_path(data) / name)
            if path.stat().st_size != size:
                raise UserError(f"{path} has not the size of the published file. Delete it to fetch it again.")

    def _listed(self, data: DataSettings) -> dict[str, int]:
        """The sizes of the training shards and of the first one's validation file, by name. Pickles are left out."""
        manifest = self.official_path(data).parents[1] / ".cache" / "ocbench" / RELEASE / "manifest.jsonl"
        self._fetch(data, manifest.name, manifest)
        try:
            entries = [json.loads(line) for line in manifest.read_bytes().splitlines() if line]
            sizes = {PurePosixPath(entry["path"]): entry["bytes"] for entry in entries}
        except (ValueError, KeyError, TypeError) as error:
            raise UserError.damaged(manifest, error) from error
        ours = {path.name: sizes[path] for path in sorted(sizes) if path.match(f"lite/{self.dataset}/*.npz")}
        if not (shards := [name for name in ours if not name.endswith("-val.npz")]):
            raise DownloadError(f"OCBench publishes no data for {self.dataset}.")
        return {name: ours[name] for name in (*shards, validation_path(Path(shards[0])).name) if name in ours}

    def _fetch(self, data: DataSettings, name: str, path: Path) -> None:
        download(f"{(data.url or OFFICIAL_URL).rstrip('/')}/{name}", path, timeout=data.timeout, retries=data.retries)


def read_ocbench(path: Path) -> Transitions:
    """Each episode has one more observation than steps."""
    file = NpzFile(path)
    if missing := [key for key in ("observations", "observation_interval", *_PER_STEP) if key not in file]:
        raise UserError(f"{path} is not an OCBench file: it lacks {', '.join(missing)}. Other logs need env=custom.")
    if (interval := file["observation_interval"].tolist()) != 1:
        raise UserError(f"{path} has an observation only every {interval} steps, and training needs each one.")
    require_equal_lengths({key: sum(file.headers[key].shape[:1]) for key in _PER_STEP})
    actions, rewards, masks = (as_finite_floats(key, file[key]) for key in _PER_STEP[:3])
    states, ends = as_observations("observations", file["observations"]), as_flags("terminals", file["terminals"])
    if len(states) != len(ends) + ends.sum() or not ends[-1:].all() or actions.ndim != 2:
        raise UserError(f"{path} must have a row of actions for each step, and one more observation in each episode.")
    ones = np.ones(actions.shape[1], np.float32)
    return Transitions(
        states=states,
        state_index=row_numbers(len(states))[np.arange(len(ends)) + ends.cumsum() - ends],
        actions=actions,
        rewards=rewards,
        masks=masks,
        episode_ends=ends,
        action_low=-ones,
        action_high=ones,
    )
