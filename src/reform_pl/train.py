"""python -m reform_pl.train env=scene-noisy algo=reform"""

from omegaconf import DictConfig

from reform_pl.config.cli import run_command


def _job(config: DictConfig) -> None:
    # Imported here: worker processes import this module again, and --help should not wait for torch.
    from reform_pl.training.resolve import Command, resolve_settings

    settings = resolve_settings(config)

    from reform_pl.training.continuing import as_begun
    from reform_pl.training.falling_back import with_its_source
    from reform_pl.training.run import describe_job, train

    settings = as_begun(with_its_source(settings, Command.of(config)))
    if settings.dry_run:
        print(describe_job(settings))
    else:
        train(settings)


if __name__ == "__main__":
    run_command("train", _job)
