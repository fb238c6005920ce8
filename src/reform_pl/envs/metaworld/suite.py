"""Meta-World, from cameras, with demonstrations by its scripted experts."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.experience import Played
from reform_pl.envs.custom import CustomSuite
from reform_pl.envs.metaworld.env import CAMERAS, HORIZON, MetaWorld, known_task
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.envs.settings import DataSettings, EnvSettings, Task
from reform_pl.envs.simulator import Simulator
from reform_pl.envs.suite import Dataset, Record
from reform_pl.storage.files import cache_dir, lock_beside, locked
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import installed_physics
from reform_pl.utils.processes import available_cores, run_in_workers
from reform_pl.utils.seeding import derive_seed

log = logging.getLogger(__name__)

EPISODES = 25
REVISION = 2  # Of the recipe that collects them.


class MetaWorldSuite(CustomSuite):
    goals = 0
    validation_share = 0.0
    can_collect = True

    def __init__(self, env: EnvSettings, task: Task | None) -> None:
        super().__init__(env, task)
        self.problem = known_task(env.id)

    def reading_options(self, data: DataSettings) -> dict[str, Any]:
        return {"is_benchmark": data.source == "collect" or not data.path}

    def run_name(self, data: DataSettings) -> str:
        return f"metaworld-{self.problem}" if self.env.name == "metaworld" else self.env.name

    def simulator(self, data: DataSettings) -> Simulator:
        return replace(
            self._simulator("metaworld", self.problem), options=self.env.options | {"cameras": _cameras(data)}
        )

    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        if data.path:
            return super().load(data, began_on)
        if data.source == "official":
            raise UserError("Meta-World has no official data. Give data.source=collect, or your own in data.path.")
        made_by: dict[str, Any] = {"physics": installed_physics(), "revision": REVISION}
        made_by |= {key: began_on[key] for key in made_by if began_on and key in began_on}
        view = {key: value for key, value in sorted(self.env.options.items()) if key in ("degrees", "positions")}
        folder = demonstrations(self.problem, view, data, **made_by)
        located = {"source": "collect", "path": folder, "cameras": [f"obs/{name}" for name in _cameras(data)]}
        dataset = super().load(data.model_copy(update=located), began_on)
        return replace(dataset, origin="collected", **made_by)


def _cameras(data: DataSettings) -> list[str]:
    names = ["corner"] if data.cameras is None else [name.rpartition("/")[2] for name in data.cameras]
    if not set(names) <= CAMERAS.keys():
        raise UserError(f"env=metaworld has the data.cameras {' and '.join(CAMERAS)}, not {data.cameras}.")
    return names


def demonstrations(task: str, view: dict[str, Any], data: DataSettings, physics: str, revision: int) -> Path:
    """Those that the cache lacks are collected. An episode follows from the seed and its number alone."""
    cameras, episodes = _cameras(data), data.episodes or EPISODES
    marks = [f"{key}{value}" for key, value in view.items()] + [f"revision{revision}"] * (revision > 1)
    name = "-".join(["metaworld", task, *cameras, str(episodes), f"seed{data.seed}", *marks])
    folder = (data.dir or cache_dir()) / "collected" / physics / name
    with locked(lock_beside(folder)):
        paths = {folder / f"{n:04}.npz": derive_seed(data.seed, "demonstration", n) for n in range(episodes)}
        if jobs := [(task, cameras, view, own, path) for path, own in paths.items() if not path.exists()]:
            if physics != installed_physics() or (cameras and revision < REVISION):
                raise UserError(f"{folder} is gone, and other physics or another recipe made this run's data.")
            log.info("Collecting %d demonstrations of %s.", episodes, task)
            if cameras:
                ensure_renderer()  # Once, here, for all workers.
            with progress_bar("Collecting", len(jobs), "episode") as bar:
                for _ in run_in_workers(_demonstrate, jobs, data.workers or available_cores()):
                    bar.update()
    return folder


def _demonstrate(task: str, cameras: Sequence[str], view: dict[str, Any], seed: int, path: Path) -> None:
    with MetaWorld(task, cameras, **view) as env:
        assert isinstance(env, MetaWorld)
        demonstration(env, seed).save(path)


def demonstration(env: MetaWorld, seed: int) -> Played:
    seen, actions, success = [env.reset(seed=seed)[0]], list[np.ndarray](), False
    while not success and len(actions) < HORIZON:
        actions.append(env.expert_action())
        observation, _, success, *_ = env.step(actions[-1])
        seen.append(observation)
    last = np.arange(len(actions)) == len(actions) - 1
    named = {f"obs/{key}": np.array([observation[key] for observation in seen]) for key in seen[0]}
    solved = last & success
    return Played(named, np.array(actions), solved - np.float32(1), solved, last & ~solved, solved)
