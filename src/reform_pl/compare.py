"""python -m reform_pl.compare runs=runs/arm out=reports/arm"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import CompareSettings


def _job(config: DictConfig) -> None:
    settings = CompareSettings.parse(plain(config))

    from reform_pl.ranking.comparison import compare

    compare(settings)


if __name__ == "__main__":
    run_command("compare", _job)
