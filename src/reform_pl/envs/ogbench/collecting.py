"""Making an OGBench dataset, in OGBench's file format."""

from pathlib import Path
from typing import Any

from reform_pl.envs.collecting import Recipe, cached, collect_files
from reform_pl.envs.ogbench.ant import AntDemonstrator, has_ant, latest_revision
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.envs.ogbench.oracles import EPISODE_ROWS, Demonstrator, has_oracle
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.utils.errors import UserError


def can_collect(task: OGBenchTask) -> bool:
    return has_oracle(task) or has_ant(task)


def cached_path(
    task: OGBenchTask, episodes: int, seed: int, folder: Path | None, rows: int = EPISODE_ROWS, **made_by: Any
) -> Path:
    revision = made_by.get("revision", latest_revision(task.style))
    return cached(Recipe(task.dataset, episodes, rows, seed, revision), folder, made_by.get("physics"))


def collect(
    task: OGBenchTask, path: Path, episodes: int, seed: int, workers: int | None = None, rows: int = EPISODE_ROWS
) -> None:
    if not can_collect(task):
        raise UserError(
            f"{task.dataset} cannot be collected: there are experts for one to four cubes, scene, puzzle-3x3, "
            "puzzle-4x4 and antmaze-large only. Use the official files."
        )
    if task.is_visual and not path.exists():
        ensure_renderer()  # Once, here, for all workers.
    demonstrator = (AntDemonstrator if has_ant(task) else Demonstrator, task.world, task.style, rows)
    recipe = Recipe(task.dataset, episodes, rows, seed, latest_revision(task.style))
    collect_files(path, recipe, demonstrator, "ogbench", workers)
