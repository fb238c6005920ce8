"""The suite for each value of `env.suite`."""

import logging
from contextlib import suppress

from reform_pl.envs.collecting import validation_path
from reform_pl.envs.custom import CustomSuite
from reform_pl.envs.d4rl.env import TASKS
from reform_pl.envs.d4rl.suite import D4RLSuite
from reform_pl.envs.metaworld.suite import MetaWorldSuite
from reform_pl.envs.minari import MinariSuite
from reform_pl.envs.ocbench.suite import OCBenchSuite
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.envs.ogbench.suite import OGBenchSuite
from reform_pl.envs.published import PublishedSuite
from reform_pl.envs.pusht.suite import PushTSuite
from reform_pl.envs.settings import CollectSettings, DataSettings, EnvSettings, Task
from reform_pl.envs.suite import Suite
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

_SUITES: dict[str, type[Suite]] = {
    "ogbench": OGBenchSuite,
    "ocbench": OCBenchSuite,
    "d4rl": D4RLSuite,
    "minari": MinariSuite,
    "custom": CustomSuite,
    "pusht": PushTSuite,
    "metaworld": MetaWorldSuite,
}


def suite_for(env: EnvSettings, task: Task | None) -> Suite:
    return _SUITES[env.suite](env, task)


def overrides_for(name: str) -> str | None:
    """How to ask for a benchmark's dataset that has no config of its own."""
    if found := next((one for one in (name, f"{name}-v2") if one in TASKS), None):
        return f"env=d4rl env.id={found}"
    with suppress(UserError):
        if found := OGBenchTask.id_like(name):
            return f"env=ogbench env.id={found}"
    return None


def collect_dataset(settings: CollectSettings) -> None:
    """What `collect` does."""
    if not isinstance(
        suite := suite_for(settings.env, None if "singletask" in str(settings.env.id) else 1), PublishedSuite
    ):
        raise UserError(f"env={settings.env.name} cannot be collected. Choose one of OGBench's, or env=ocbench.")
    more = {"rows": settings.rows} if settings.rows else {}
    path = suite.cached_path(DataSettings(seed=settings.seed), settings.episodes, **more)
    if settings.out:
        path = settings.out if settings.out.suffix == ".npz" else settings.out / f"{suite.dataset}.npz"
    suite.collect(path, settings.episodes, settings.seed, settings.workers, **more)
    log.info("Training data: %s\nValidation data: %s", path, validation_path(path))
