"""python -m reform_pl.toy out=reports/toy"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import UserPath
from reform_pl.support.validation import Checked, Count, Size


class _Settings(Checked):
    out: UserPath
    steps: Size
    seed: Count
    workers: Size | None


def _job(config: DictConfig) -> None:
    settings = _Settings.parse(plain(config))

    from reform_pl.toy_example.study import run_toy

    run_toy(settings.out, settings.steps, settings.seed, settings.workers)


if __name__ == "__main__":
    run_command("toy", _job)
