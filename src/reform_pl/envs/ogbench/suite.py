"""OGBench: official files where they can be had, collected ones where not."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.experience import Played
from reform_pl.data.transitions import Transitions, joined
from reform_pl.envs.collecting import read_origin, shards_in, validation_path
from reform_pl.envs.ogbench.ant import latest_revision
from reform_pl.envs.ogbench.collecting import cached_path, can_collect, collect
from reform_pl.envs.ogbench.env import FRAME_STACK, TASKS, OGBenchTask
from reform_pl.envs.ogbench.files import read_ogbench
from reform_pl.envs.ogbench.oracles import EPISODE_ROWS
from reform_pl.envs.published import PublishedSuite
from reform_pl.envs.settings import DataSettings, EnvSettings, Task
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Origin, Record
from reform_pl.storage.download import DownloadError, download
from reform_pl.storage.files import existing_path
from reform_pl.utils.errors import UserError, abridged
from reform_pl.utils.physics import physics_of

log = logging.getLogger(__name__)

OFFICIAL_URL = "https://rail.eecs.berkeley.edu/datasets/ogbench"
OFFICIAL_CACHE = "~/.ogbench/data"
_PUBLISHED_UNIT = 1_000_000  # Each published dataset has a whole number of millions of transitions.


class OGBenchSuite(PublishedSuite):
    tasks = goals = len(TASKS)

    def __init__(self, env: EnvSettings, task: Task | None) -> None:
        if env.id is None:
            raise UserError("env=ogbench needs an id, such as env.id=puzzle-3x3-play-singletask-task2-v0.")
        # To OGBench, an id without "singletask" is goal-conditioned.
        is_for_goals = task is None and env.name == "ogbench" and "-singletask" not in env.id
        self.problem = OGBenchTask.parse(env.id, "goals" if is_for_goals else task)
        if self.problem.is_visual and self.problem.task == "goals":
            raise UserError(f"task=goals needs a state vector, and {env.id} has images. Give task=1 to 5.")
        if self.problem.task == "goals" and env.reward == "sparse":
            raise UserError("task=goals makes its own rewards, so env.reward would be ignored. Remove it.")
        if self.problem.is_visual and env.frame_stack is None:
            env = env.model_copy(update={"frame_stack": FRAME_STACK})
        super().__init__(env, self.problem.task)
        self.dataset, self.has_experts = self.problem.dataset, can_collect(self.problem)

    def run_name(self, data: DataSettings) -> str:
        return self.problem.dataset.removesuffix("-v0") if self.env.name == "ogbench" else self.env.name

    def simulator(self, data: DataSettings) -> Simulator:
        return self._simulator("ogbench", self.problem.env_id)

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        path = existing_path(data.single_path) if data.single_path else self.find(data, began_on)
        files = shards_in(path) if path.is_dir() else [path]
        if len(names := {OGBenchTask.dataset_in(file.stem) or "" for file in files} - {""}) > 1:
            raise UserError(
                f"{path} holds several datasets ({abridged(sorted(names))}). Name one file, or its own folder."
            )
        transitions = self._as_observed(joined([read_ogbench(file, self.problem) for file in files]))
        made_by = read_origin(files[0])
        physics, revision = (physics_of(made_by["mujoco"]), made_by["revision"]) if made_by else (None, None)
        origin: Origin = "file" if data.path else "collected"
        if not data.path and not physics:
            origin = self._origin_in_the_cache(path, len(transitions) % _PUBLISHED_UNIT == 0, data)
        beside = validation_path(files[0])  # A few batches are drawn from it, so one shard's is enough.
        validation = self._as_observed(read_ogbench(beside, self.problem)) if beside.exists() else None

        solved = int((transitions.masks == 0).sum())
        if solved:
            log.info(
                "%s transitions (%.1f%%) solve task %d.", f"{solved:,}", 100 * solved / len(transitions), self.task
            )
        elif self.task != "goals":
            log.warning("No transition in this data solves task %d, so the policy is unlikely to.", self.task)
        if revision and revision < latest_revision(self.problem.style):
            log.warning(
                "%s was collected before its recipe was corrected. Another run_dir, without data.path, gets new data.",
                path,
            )
        return Dataset(transitions, origin, validation, physics, revision=revision)

    def _as_observed(self, transitions: Transitions) -> Transitions:
        return super()._as_observed(self._rewarded(transitions))

    def labelled(self, played: Played, like: Transitions, data: DataSettings) -> Transitions:
        return self._rewarded(super().labelled(played, like, data))

    def _rewarded(self, steps: Transitions) -> Transitions:
        """The standard reward is minus the number of things that are not yet in place."""
        return replace(steps, rewards=np.sign(steps.rewards)) if self.env.reward == "sparse" else steps

    def episodes_in(self, began_on: Record) -> int:
        return began_on["transitions"] // (EPISODE_ROWS - 1)

    def cached_path(self, data: DataSettings, episodes: int, **made_by: Any) -> Path:
        return cached_path(self.problem, episodes, data.seed, data.dir, **made_by)

    def collect(self, path: Path, episodes: int, seed: int, workers: int | None, **more: Any) -> None:
        collect(self.problem, path, episodes, seed, workers, **more)

    def official_path(self, data: DataSettings) -> Path:
        return (data.dir or Path(OFFICIAL_CACHE).expanduser()) / f"{self.problem.dataset}.npz"

    def download(self, data: DataSettings) -> None:
        path = self.official_path(data)
        base = (data.url or OFFICIAL_URL).rstrip("/")
        download(f"{base}/{path.name}", path, timeout=data.timeout, retries=data.retries)
        beside = validation_path(path)
        try:
            download(f"{base}/{beside.name}", beside, timeout=data.timeout, retries=data.retries)
        except DownloadError as error:
            log.warning("%s Training goes on without the validation file.", error)
