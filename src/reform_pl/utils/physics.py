"""Which MuJoCo releases step alike. Data and scores from different physics are never mixed."""

import logging
from functools import cache
from importlib import metadata

log = logging.getLogger(__name__)

# That of OGBench's published data, made with MuJoCo 3.1.6. From 3.4 the arm steps differently, and from 3.5 the ant.
BENCHMARK = "ogbench"
_BENCHMARK_RELEASES = ((3, 1), (3, 2), (3, 3))


def physics_of(mujoco_version: str) -> str:
    major, minor = map(int, mujoco_version.split(".")[:2])
    return BENCHMARK if (major, minor) in _BENCHMARK_RELEASES else f"mujoco-{major}.{minor}"


def installed_physics() -> str:
    return physics_of(metadata.version("mujoco"))


def checked_physics() -> str:
    """The installed physics, with a warning, once in a process, if it is not the benchmark's."""
    if (physics := installed_physics()) != BENCHMARK:
        _warn_once(metadata.version("mujoco"))
    return physics


@cache
def _warn_once(version: str) -> None:
    log.warning(
        "MuJoCo %s does not step as the one that OGBench's data was made with, so scores are not comparable with "
        'published ones, and are recorded as such. To match it: pip install "mujoco==3.3.7" "dm_control==1.0.34"',
        version,
    )
