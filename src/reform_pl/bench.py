"""python -m reform_pl.bench algo=reform model=paper"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import BenchSettings


def _job(config: DictConfig) -> None:
    values = plain(config)
    values.pop("task", None)  # Some env configs set it.
    settings = BenchSettings.parse(values)

    from reform_pl.benchmarking.benchmark import benchmark

    benchmark(settings)


if __name__ == "__main__":
    run_command("bench", _job)
