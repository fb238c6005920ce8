"""python -m reform_pl.report runs=runs/ogbench out=reports/ogbench"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import PathList, UserPath
from reform_pl.support.validation import Checked


class _Settings(Checked):
    runs: PathList
    out: UserPath


def _job(config: DictConfig) -> None:
    from reform_pl.analysis.writing import write_report

    settings = _Settings.parse(plain(config))
    write_report(settings.runs, settings.out)


if __name__ == "__main__":
    run_command("report", _job)
