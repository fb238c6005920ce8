"""A benchmark's files, and making them on all cores from episodes that are each a function of a seed."""

import json
import logging
import shutil
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reform_pl.data.formats.npz import NpzFile
from reform_pl.storage import migrations
from reform_pl.storage.files import atomic_write, cache_dir, lock_beside, locked
from reform_pl.utils import memory
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError, check_format_version
from reform_pl.utils.physics import checked_physics, installed_physics, physics_of
from reform_pl.utils.processes import available_cores, run_in_workers
from reform_pl.utils.seeding import derive_seed

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
# An extra entry in collected files, which the benchmarks' loaders pass over. It keeps them from passing as official.
ORIGIN_KEY = "reform_pl_origin"

# A class and its arguments. An instance has an `env`, and `episode(seed)` gives the columns of a file.
Demonstrator = tuple[Any, ...]


class Recipe(NamedTuple):
    dataset: str
    episodes: int
    rows: int  # Of an episode, at most.
    seed: int
    revision: int


def cached(recipe: Recipe, folder: Path | None, physics: str | None = None) -> Path:
    """Where it belongs, under the installed physics unless another is named."""
    mark = f"-revision{recipe.revision}" if recipe.revision > 1 else ""
    name = f"{recipe.dataset.removesuffix('-v0')}-{recipe.episodes}x{recipe.rows}-seed{recipe.seed}{mark}.npz"
    return (folder or cache_dir()) / "collected" / (installed_physics() if physics is None else physics) / name


def shards_in(folder: Path) -> list[Path]:
    """The training files of a dataset that comes as a folder, in order. They are known to fit in memory together."""
    files = [path for path in sorted(folder.glob("[!.]*.npz")) if not path.stem.endswith("-val")]
    if not files:
        raise UserError(f"{folder} has no .npz file of training data.")
    kept = [NpzFile(path).headers.get(key) for path in files for key in ("observations", "actions")]
    memory.require_memory(filter(None, kept), folder, copies=True)
    return files


def validation_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-val.npz")


def read_origin(path: Path) -> dict[str, Any] | None:
    """How this file was collected, or None if that was not here."""
    file = NpzFile(path)
    if ORIGIN_KEY not in file:
        return None
    origin = json.loads(str(file[ORIGIN_KEY]))
    check_format_version(origin, FORMAT_VERSION, path)
    return migrations.collection(origin)


def collected_physics(path: Path) -> str | None:
    origin = read_origin(path)
    return physics_of(origin["mujoco"]) if origin else None


def collect_files(
    path: Path, recipe: Recipe, demonstrator: Demonstrator, package: str, workers: int | None, **constants: Any
) -> None:
    """Write the episodes to `path`, and a tenth as many to the validation file beside it. Both get the `constants`.

    Finished episodes are kept on disk, so an interrupted collection continues. Files already there are left alone.
    """
    splits = {path: ("train", recipe.episodes), validation_path(path): ("validation", max(1, recipe.episodes // 10))}
    physics = checked_physics()
    if _holds(path, recipe) and (found := collected_physics(path)) != physics:
        log.warning("%s was collected under other physics (%s) than this MuJoCo's (%s).", path, found, physics)
        return
    if all(_holds(target, recipe) for target in splits):
        return
    with locked(lock_beside(path)):
        scratch = path.with_name(f".{path.name}.episodes")
        stem = f"{recipe.dataset}-{physics}-{recipe.rows}-{recipe.seed}-{recipe.revision}"
        parts = {
            target: {
                scratch / f"{stem}-{split}-{index}.npz": derive_seed(recipe.seed, f"{split} episode", index)
                for index in range(count)
            }
            for target, (split, count) in splits.items()
            if not _holds(target, recipe)
        }
        missing = {part: seed for seeds in parts.values() for part, seed in seeds.items() if not part.exists()}
        if missing:
            log.info(
                "Collecting %d episodes of %s, and a tenth as many for validation.", recipe.episodes, recipe.dataset
            )
            _record_all(demonstrator, missing, workers or available_cores())
        versions = {name: version(name) for name in (package, "mujoco")}
        origin = json.dumps({"format_version": FORMAT_VERSION, **recipe._asdict(), **versions})
        for target, seeds in parts.items():
            _join(list(seeds), target, constants | {ORIGIN_KEY: origin})
        shutil.rmtree(scratch, ignore_errors=True)


def _holds(path: Path, recipe: Recipe) -> bool:
    if not path.exists():
        return False
    origin = read_origin(path) or {}
    if differing := [key for key, value in recipe._asdict().items() if value != origin.get(key)]:
        why = ", from before its recipe was corrected" if differing == ["revision"] else ""
        raise UserError(f"{path} already holds other data{why}. Move it away, or choose another place.")
    return True


def _record_all(demonstrator: Demonstrator, seeds: dict[Path, int], workers: int) -> None:
    jobs = [(demonstrator, seed, part) for part, seed in seeds.items()]
    try:
        with progress_bar("Collecting", len(jobs), "episode") as bar:
            for _ in run_in_workers(_record, jobs, workers):
                bar.update()
    finally:
        while _demonstrators:
            _demonstrators.popitem()[1].env.close()


# A simulator takes a second to build, so each process keeps its own between episodes.
_demonstrators: dict[Demonstrator, Any] = {}


def _record(demonstrator: Demonstrator, seed: int, part: Path) -> None:
    if demonstrator not in _demonstrators:
        _demonstrators[demonstrator] = demonstrator[0](*demonstrator[1:])
    columns = _demonstrators[demonstrator].episode(seed)
    with atomic_write(part) as file:
        np.savez_compressed(file, **columns)


def _join(parts: list[Path], target: Path, constants: Mapping[str, Any]) -> None:
    """Concatenate episode files, holding one episode in memory at a time."""
    episodes = [NpzFile(part) for part in parts]
    with atomic_write(target) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for key, (shape, dtype) in episodes[0].headers.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                joined_shape = (sum(episode.headers[key].shape[0] for episode in episodes), *shape[1:])
                header = {"descr": dtype.str, "fortran_order": False, "shape": joined_shape}
                np.lib.format.write_array_header_1_0(entry, header)
                for episode in episodes:
                    entry.write(episode[key].tobytes())
        for key, value in constants.items():
            with archive.open(f"{key}.npy", "w") as entry:
                np.lib.format.write_array(entry, np.array(value))
