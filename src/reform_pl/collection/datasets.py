"""Making an OGBench dataset on all cores, in OGBench's file format."""

import json
import logging
import shutil
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.collection.ant import AntDemonstrator, has_ant, latest_revision
from reform_pl.collection.oracles import EPISODE_ROWS, Demonstrator, has_oracle
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.errors import UserError
from reform_pl.formats.npz import NpzFile
from reform_pl.logs.ogbench_file import FORMAT_VERSION, ORIGIN_KEY, read_origin
from reform_pl.support.console import progress_bar
from reform_pl.support.files import atomic_write, cache_dir, lock_beside, locked
from reform_pl.support.physics import checked_physics, installed_physics, physics_of
from reform_pl.support.processes import available_cores, run_in_workers
from reform_pl.support.seeding import derive_seed

log = logging.getLogger(__name__)

PUBLISHED_EPISODES = 1000


def can_collect(task: OGBenchTask) -> bool:
    return has_oracle(task) or has_ant(task)


def validation_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-val.npz")


def cached_path(
    task: OGBenchTask,
    episodes: int,
    seed: int,
    folder: Path | None = None,
    rows: int = EPISODE_ROWS,
    began_on: Mapping[str, Any] | None = None,
) -> Path:
    """Each physics has a folder. `began_on` is what a run has recorded of its data, which it must find again."""
    root, revision = (folder or cache_dir()) / "collected", revision_for(task, began_on)
    name = f"{task.world}-{task.style}-{episodes}x{rows}-seed{seed}{_mark(revision)}.npz"
    physics = began_on.get("physics") if began_on else installed_physics()
    # Release 0.1 kept all files in the root, and its runs recorded no physics.
    if (root / name).exists() and physics in (None, collected_physics(root / name)):
        return root / name
    if physics not in (None, installed_physics()) and not (root / str(physics) / name).exists():
        raise UserError(
            f"This run's data was collected under other physics ({physics}), and {root / str(physics) / name} is gone. "
            "Name a copy in data.path, or install the MuJoCo that the run began with to collect it again."
        )
    return root / (physics or installed_physics()) / name


def revision_for(task: OGBenchTask, began_on: Mapping[str, Any] | None) -> int:
    return began_on.get("revision", 1) if began_on else latest_revision(task.style)


def _mark(revision: int) -> str:
    return f"-revision{revision}" if revision > 1 else ""


def collected_revision(path: Path) -> int | None:
    origin = read_origin(path)
    return origin.get("revision", 1) if origin else None


def collected_physics(path: Path) -> str | None:
    origin = read_origin(path)
    return physics_of(origin["mujoco"]) if origin else None


def collect(
    task: OGBenchTask,
    path: Path,
    episodes: int,
    seed: int,
    workers: int | None = None,
    rows: int = EPISODE_ROWS,
    revision: int | None = None,
) -> None:
    """Write `episodes` episodes to `path`, and a tenth as many to the validation file beside it.

    Finished episodes are kept on disk, so an interrupted collection continues. Files already there are left alone.
    """
    if not can_collect(task):
        raise UserError(
            f"{task.dataset} cannot be collected: there are experts for cube-single, cube-double, scene and "
            "antmaze-large only. Use the official files."
        )
    revision = revision or latest_revision(task.style)
    recipe = {"dataset": task.dataset, "episodes": episodes, "rows": rows, "seed": seed, "revision": revision}
    splits = {path: ("train", episodes), validation_path(path): ("validation", max(1, episodes // 10))}
    physics = checked_physics()
    if _holds(path, recipe) and (found := collected_physics(path)) != physics:
        log.warning("%s was collected under other physics (%s) than this MuJoCo's (%s).", path, found, physics)
        return
    if all(_holds(target, recipe) for target in splits):
        return
    with locked(lock_beside(path)):
        scratch = path.with_name(f".{path.name}.episodes")
        parts = {
            target: {
                scratch / f"{task.dataset}-{physics}-{rows}-{seed}{_mark(revision)}-{split}-{index}.npz": derive_seed(
                    seed, f"{split} episode", index
                )
                for index in range(count)
            }
            for target, (split, count) in splits.items()
            if not _holds(target, recipe)
        }
        missing = {part: seed for seeds in parts.values() for part, seed in seeds.items() if not part.exists()}
        if missing:
            log.info("Collecting %d episodes of %s, and a tenth as many for validation.", episodes, task.dataset)
            _record_all(task, rows, revision, missing, workers or available_cores())
        versions = {package: version(package) for package in ("ogbench", "mujoco")}
        for target, seeds in parts.items():
            _join(list(seeds), target, {"format_version": FORMAT_VERSION, **recipe, **versions})
        shutil.rmtree(scratch, ignore_errors=True)


def _holds(path: Path, recipe: dict[str, Any]) -> bool:
    if not path.exists():
        return False
    origin = {"revision": 1} | (read_origin(path) or {})
    if differing := [key for key in recipe if recipe[key] != origin.get(key)]:
        why = ", from before its recipe was corrected" if differing == ["revision"] else ""
        raise UserError(f"{path} already holds other data{why}. Move it away, or choose another place.")
    return True


def _record_all(task: OGBenchTask, rows: int, revision: int, seeds: dict[Path, int], workers: int) -> None:
    if task.is_visual:
        ensure_renderer()  # Once, here, for all workers.
    jobs = [(task, seed, rows, revision, part) for part, seed in seeds.items()]
    try:
        with progress_bar("Collecting", len(jobs), "episode") as bar:
            for _ in run_in_workers(_record, jobs, workers):
                bar.update()
    finally:
        while _demonstrators:
            _demonstrators.popitem()[1].env.close()


# A simulator takes a second to build, so each process keeps its own between episodes.
_demonstrators: dict[tuple[OGBenchTask, int, int], Demonstrator | AntDemonstrator] = {}


def _record(task: OGBenchTask, seed: int, rows: int, revision: int, part: Path) -> None:
    if (key := (task, rows, revision)) not in _demonstrators:
        recipe = (task.world, task.style, rows)
        _demonstrators[key] = AntDemonstrator(*recipe, revision=revision) if has_ant(task) else Demonstrator(*recipe)
    columns: dict[str, Any] = _demonstrators[key].episode(seed)
    with atomic_write(part) as file:
        np.savez_compressed(file, **columns)


def _join(parts: list[Path], target: Path, origin: dict[str, Any]) -> None:
    """Concatenate episode files, holding one episode in memory at a time."""
    episodes = [NpzFile(part) for part in parts]
    with atomic_write(target) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for key, (shape, dtype) in episodes[0].headers.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                joined_shape = (len(episodes) * shape[0], *shape[1:])
                header = {"descr": dtype.str, "fortran_order": False, "shape": joined_shape}
                np.lib.format.write_array_header_1_0(entry, header)
                for episode in episodes:
                    entry.write(episode[key].tobytes())
        with archive.open(f"{ORIGIN_KEY}.npy", "w") as entry:
            np.lib.format.write_array(entry, np.array(json.dumps(origin)))
