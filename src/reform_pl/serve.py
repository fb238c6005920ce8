"""python -m reform_pl.serve run=RUN_FOLDER port=8000"""

from omegaconf import DictConfig

from reform_pl.config.cli import plain, run_command
from reform_pl.config.settings import ServeSettings
from reform_pl.errors import import_extra


def _job(config: DictConfig) -> None:
    settings = ServeSettings.parse(plain(config))
    import_extra("websockets", "serve")

    from reform_pl.serving.access import key_for

    key = key_for(settings.host)

    from reform_pl.serving.starting import serve

    serve(settings, key)


if __name__ == "__main__":
    run_command("serve", _job)
