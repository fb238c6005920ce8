"""The suite for each value of `env.suite`."""

from reform_pl.envs.custom import CustomSuite
from reform_pl.envs.d4rl.suite import D4RLSuite
from reform_pl.envs.metaworld.suite import MetaWorldSuite
from reform_pl.envs.minari import MinariSuite
from reform_pl.envs.ogbench.suite import OGBenchSuite
from reform_pl.envs.pusht.suite import PushTSuite
from reform_pl.envs.settings import EnvSettings, Task
from reform_pl.envs.suite import Suite

_SUITES: dict[str, type[Suite]] = {
    "ogbench": OGBenchSuite,
    "d4rl": D4RLSuite,
    "minari": MinariSuite,
    "custom": CustomSuite,
    "pusht": PushTSuite,
    "metaworld": MetaWorldSuite,
}


def suite_for(env: EnvSettings, task: Task | None) -> Suite:
    return _SUITES[env.suite](env, task)
