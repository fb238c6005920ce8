"""python -m reform_pl.collect env=cube-single-noisy episodes=100 out=data"""

import logging

from omegaconf import DictConfig
from pydantic import Field

from reform_pl.collection.datasets import cached_path, collect, validation_path
from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import EnvSettings, Episodes, Processes, UserPath
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.errors import UserError
from reform_pl.support.validation import Checked, Count, Size


class _Settings(Checked):
    env: EnvSettings
    task: Size | None = None  # Some env configs set it. One dataset serves every task.
    episodes: Episodes
    rows: int = Field(ge=2)
    seed: Count
    workers: Processes | None
    out: UserPath | None


def _job(config: DictConfig) -> None:
    settings = _Settings.parse(plain(config))
    if settings.env.suite != "ogbench" or settings.env.id is None:
        raise UserError(f"env={settings.env.name} cannot be collected. Choose a cube, scene or antmaze-large env.")
    task = OGBenchTask.parse(settings.env.id)
    path = cached_path(task, settings.episodes, settings.seed, rows=settings.rows)
    if settings.out:
        path = settings.out if settings.out.suffix == ".npz" else settings.out / f"{task.dataset}.npz"
    collect(task, path, settings.episodes, settings.seed, settings.workers, settings.rows)
    logging.getLogger("reform_pl").info("Training data: %s\nValidation data: %s", path, validation_path(path))


if __name__ == "__main__":
    run_command("collect", _job)
