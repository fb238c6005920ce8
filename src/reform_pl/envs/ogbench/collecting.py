"""Making an OGBench dataset on all cores, in OGBench's file format."""

import json
import logging
import shutil
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.npz import NpzFile
from reform_pl.envs.ogbench.ant import AntDemonstrator, has_ant, latest_revision
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.envs.ogbench.files import FORMAT_VERSION, ORIGIN_KEY, read_origin
from reform_pl.envs.ogbench.oracles import EPISODE_ROWS, Demonstrator, has_oracle
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.envs.settings import CollectSettings
from reform_pl.storage.files import atomic_write, cache_dir, lock_beside, locked
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import checked_physics, installed_physics, physics_of
from reform_pl.utils.processes import available_cores, run_in_workers
from reform_pl.utils.seeding import derive_seed

log = logging.getLogger(__name__)

PUBLISHED_EPISODES = 1000


def collect_dataset(settings: CollectSettings) -> None:
    if settings.env.suite != "ogbench" or settings.env.id is None:
        raise UserError(f"env={settings.env.name} cannot be collected. Choose a cube, scene, puzzle or ant env.")
    task = OGBenchTask.parse(settings.env.id)
    path = cached_path(task, settings.episodes, settings.seed, None, settings.rows)
    if settings.out:
        path = settings.out if settings.out.suffix == ".npz" else settings.out / f"{task.dataset}.npz"
    collect(task, path, settings.episodes, settings.seed, settings.workers, settings.rows)
    log.info("Training data: %s\nValidation data: %s", path, validation_path(path))


def can_collect(task: OGBenchTask) -> bool:
    return has_oracle(task) or has_ant(task)


def validation_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-val.npz")


def cached_path(
    task: OGBenchTask, episodes: int, seed: int, folder: Path | None, rows: int = EPISODE_ROWS, **made_by: Any
) -> Path:
    """`made_by` is the data's `physics` and its recipe's `revision`, if they are not today's."""
    physics, revision = (
        made_by.get("physics", installed_physics()),
        made_by.get("revision", latest_revision(task.style)),
    )
    mark = f"-revision{revision}" if revision > 1 else ""
    return (
        (folder or cache_dir())
        / "collected"
        / physics
        / f"{task.world}-{task.style}-{episodes}x{rows}-seed{seed}{mark}.npz"
    )


def collected_physics(path: Path) -> str | None:
    origin = read_origin(path)
    return physics_of(origin["mujoco"]) if origin else None


def collect(
    task: OGBenchTask, path: Path, episodes: int, seed: int, workers: int | None = None, rows: int = EPISODE_ROWS
) -> None:
    """Write `episodes` episodes to `path`, and a tenth as many to the validation file beside it.

    Finished episodes are kept on disk, so an interrupted collection continues. Files already there are left alone.
    """
    if not can_collect(task):
        raise UserError(
            f"{task.dataset} cannot be collected: there are experts for one to four cubes, scene, puzzle-3x3, "
            "puzzle-4x4 and antmaze-large only. Use the official files."
        )
    revision = latest_revision(task.style)
    recipe = {"dataset": task.dataset, "episodes": episodes, "rows": rows, "seed": seed, "revision": revision}
    splits = {path: ("train", episodes), validation_path(path): ("validation", max(1, episodes // 10))}
    physics = checked_physics()
    if _holds(path, recipe) and (found := collected_physics(path)) != physics:
        log.warning("%s was collected under other physics (%s) than this MuJoCo's (%s).", path, found, physics)
        return
    if all(_holds(target, recipe) for target in splits):
        return
    with locked(lock_beside(path)):
        scratch, stem = path.with_name(f".{path.name}.episodes"), f"{task.dataset}-{physics}-{rows}-{seed}-{revision}"
        parts = {
            target: {
                scratch / f"{stem}-{split}-{index}.npz": derive_seed(seed, f"{split} episode", index)
                for index in range(count)
            }
            for target, (split, count) in splits.items()
            if not _holds(target, recipe)
        }
        missing = {part: seed for seeds in parts.values() for part, seed in seeds.items() if not part.exists()}
        if missing:
            log.info("Collecting %d episodes of %s, and a tenth as many for validation.", episodes, task.dataset)
            _record_all(task, rows, missing, workers or available_cores())
        versions = {package: version(package) for package in ("ogbench", "mujoco")}
        for target, seeds in parts.items():
            _join(list(seeds), target, {"format_version": FORMAT_VERSION, **recipe, **versions})
        shutil.rmtree(scratch, ignore_errors=True)


def _holds(path: Path, recipe: dict[str, Any]) -> bool:
    if not path.exists():
        return False
    origin = read_origin(path) or {}
    if differing := [key for key in recipe if recipe[key] != origin.get(key)]:
        why = ", from before its recipe was corrected" if differing == ["revision"] else ""
        raise UserError(f"{path} already holds other data{why}. Move it away, or choose another place.")
    return True


def _record_all(task: OGBenchTask, rows: int, seeds: dict[Path, int], workers: int) -> None:
    if task.is_visual:
        ensure_renderer()  # Once, here, for all workers.
    jobs = [(task, seed, rows, part) for part, seed in seeds.items()]
    try:
        with progress_bar("Collecting", len(jobs), "episode") as bar:
            for _ in run_in_workers(_record, jobs, workers):
                bar.update()
    finally:
        while _demonstrators:
            _demonstrators.popitem()[1].env.close()


# A simulator takes a second to build, so each process keeps its own between episodes.
_demonstrators: dict[tuple[OGBenchTask, int], Demonstrator | AntDemonstrator] = {}


def _record(task: OGBenchTask, seed: int, rows: int, part: Path) -> None:
    if (key := (task, rows)) not in _demonstrators:
        _demonstrators[key] = (AntDemonstrator if has_ant(task) else Demonstrator)(task.world, task.style, rows)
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
