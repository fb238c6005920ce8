"""python -m reform_pl.report runs=runs/ogbench out=reports/ogbench"""

from typing import Annotated, Any

from omegaconf import DictConfig
from pydantic import BeforeValidator, Field

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import UserPath
from reform_pl.support.validation import Checked


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class _Settings(Checked):
    runs: Annotated[list[UserPath], BeforeValidator(_as_list), Field(min_length=1)]
    out: UserPath


def _job(config: DictConfig) -> None:
    from reform_pl.analysis.writing import write_report

    settings = _Settings.parse(plain(config))
    write_report(settings.runs, settings.out)


if __name__ == "__main__":
    run_command("report", _job)
