"""Episodes of Meta-World's scripted experts, as a folder that reads like any log."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from reform_pl.data.formats.experience import Played
from reform_pl.envs.metaworld.env import HORIZON, MetaWorld
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.storage.files import cache_dir, lock_beside, locked
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import installed_physics
from reform_pl.utils.processes import available_cores, run_in_workers
from reform_pl.utils.seeding import derive_seed

log = logging.getLogger(__name__)


def demonstrations(
    task: str, cameras: Sequence[str], episodes: int, seed: int, physics: str, root: Path | None, workers: int | None
) -> Path:
    """Those that the cache lacks are collected. An episode follows from the seed and its number alone."""
    name = "-".join(["metaworld", task, *cameras, str(episodes), f"seed{seed}"])
    folder = (root or cache_dir()) / "collected" / physics / name
    with locked(lock_beside(folder)):
        paths = {folder / f"{index:04}.npz": derive_seed(seed, "demonstration", index) for index in range(episodes)}
        if jobs := [(task, cameras, own, path) for path, own in paths.items() if not path.exists()]:
            if physics != installed_physics():
                raise UserError(f"This run's data was collected under other physics ({physics}), and {folder} is gone.")
            log.info("Collecting %d demonstrations of %s.", episodes, task)
            if cameras:
                ensure_renderer()  # Once, here, for all workers.
            with progress_bar("Collecting", len(jobs), "episode") as bar:
                for _ in run_in_workers(_demonstrate, jobs, workers or available_cores()):
                    bar.update()
    return folder


def _demonstrate(task: str, cameras: Sequence[str], seed: int, path: Path) -> None:
    with MetaWorld(task, cameras) as env:
        assert isinstance(env, MetaWorld)
        seen, actions, success = [env.reset(seed=seed)[0]], list[np.ndarray](), False
        while not success and len(actions) < HORIZON:
            actions.append(env.expert_action())
            observation, _, success, *_ = env.step(actions[-1])
            seen.append(observation)
    last = np.arange(len(actions)) == len(actions) - 1
    named = {f"obs/{key}": np.array([observation[key] for observation in seen]) for key in seen[0]}
    solved = last & success
    Played(named, np.array(actions), solved - np.float32(1), solved, last & ~solved, solved).save(path)
