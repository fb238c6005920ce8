"""For each family of benchmarks: where its data comes from, and what a policy is tested in."""

from reform_pl.config.settings import EnvSettings
from reform_pl.suites.base import Suite
from reform_pl.suites.custom import CustomSuite
from reform_pl.suites.d4rl import D4RLSuite
from reform_pl.suites.metaworld import MetaWorldSuite
from reform_pl.suites.minari import MinariSuite
from reform_pl.suites.ogbench import OGBenchSuite
from reform_pl.suites.pusht import PushTSuite

_SUITES: dict[str, type[Suite]] = {
    "ogbench": OGBenchSuite,
    "d4rl": D4RLSuite,
    "minari": MinariSuite,
    "custom": CustomSuite,
    "pusht": PushTSuite,
    "metaworld": MetaWorldSuite,
}


def suite_for(env: EnvSettings, task: int | None) -> Suite:
    return _SUITES[env.suite](env, task)
