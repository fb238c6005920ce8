"""A run on collected data never takes the folder of one on the official data."""

from reform_pl.config.settings import TrainSettings
from reform_pl.runs.folder import RunFolder
from reform_pl.suites import suite_for
from reform_pl.suites.ogbench import OGBenchSuite
from reform_pl.training.resolve import Command


def with_its_source(settings: TrainSettings, command: Command) -> TrainSettings:
    """If `data.source=auto` comes to collecting, the settings and folder are those that ask for just that."""
    suite, data = suite_for(settings.env, settings.task), settings.data
    assert settings.run_dir is not None
    if not isinstance(suite, OGBenchSuite) or data.source != "auto" or data.path or command.root is None:
        return settings
    if RunFolder(settings.run_dir).has_trained:
        return settings
    episodes = data.episodes or data.fallback_episodes
    overrides = ["data.source=collect", *([f"data.episodes={episodes}"] if episodes else [])]
    apart = command.run_dir(settings, overrides)
    if not (
        apart.exists() and not suite.official_path(data).exists() if settings.dry_run else suite.must_collect(data)
    ):
        return settings
    data = data.model_copy(update={"source": "collect", "episodes": episodes})
    return settings.model_copy(update={"data": data, "run_dir": apart})
