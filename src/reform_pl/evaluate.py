"""python -m reform_pl.evaluate run=RUN_FOLDER episodes=100 video=true"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import EvaluateSettings


def _job(config: DictConfig) -> None:
    settings = EvaluateSettings.parse(plain(config))

    from reform_pl.evaluation.assessment import assess

    assess(settings)


if __name__ == "__main__":
    run_command("evaluate", _job)
