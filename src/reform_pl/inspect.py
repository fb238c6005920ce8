"""python -m reform_pl.inspect data.path=log.csv"""

import logging

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import DataSettings, UserPath
from reform_pl.support.files import require_replaceable, write_bytes
from reform_pl.support.validation import Checked


class _Settings(Checked):
    data: DataSettings
    out: UserPath


def _job(config: DictConfig) -> None:
    settings = _Settings.parse(plain(config))

    from reform_pl.logs.overview import describe
    from reform_pl.logs.overview_figure import picture
    from reform_pl.planning.survey import advice
    from reform_pl.suites.custom import read_own_log

    out = settings.out if settings.out.suffix == ".png" else settings.out / "inspect.png"
    require_replaceable(out, lambda path: b"Matplotlib" in path.read_bytes()[:200])
    reading = read_own_log(settings.data)
    write_bytes(out, picture(reading.transitions))
    logging.getLogger("reform_pl").info("%s\n%s\nPlot: %s", describe(reading), advice(reading.transitions), out)


if __name__ == "__main__":
    run_command("inspect", _job)
