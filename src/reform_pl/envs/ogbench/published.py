"""Hyperparameters that other authors tuned for each of OGBench's worlds, on its play or navigate data.

They are from the repositories of FQL (seohongpark/fql) and QAM (ColinQiyangLi/qam). FQL's alpha for cube-triple is the
one that QAM's authors ran it with, and ReBRAC's for cube-single were tuned on images. QAM has no value
for cube-single, which takes cube-double's.
"""

from typing import Any

_PUBLISHED: dict[str, dict[str, Any]] = {
    "fql_alpha": {
        **{"cube-single": 300, "cube-double": 300, "cube-triple": 30, "scene": 300},
        **{"puzzle-3x3": 1000, "puzzle-4x4": 1000, "antmaze-large": 10, "antmaze-giant": 10},
        **{"humanoidmaze-medium": 30, "humanoidmaze-large": 30, "antsoccer-arena": 10},
        **{"visual-cube-single": 300, "visual-cube-double": 100, "visual-scene": 100},
        **{"visual-puzzle-3x3": 300, "visual-puzzle-4x4": 300},
    },
    "q_agg": {"antmaze-large": "min", "antmaze-giant": "min"},
    "qam_inverse_temperature": {
        **{"cube-single": 1, "cube-double": 1, "cube-triple": 3, "scene": 1, "puzzle-3x3": 3, "puzzle-4x4": 30},
        **{"antmaze-large": 10, "antmaze-giant": 3, "humanoidmaze-medium": 3, "humanoidmaze-large": 3},
    },
    "rebrac_alpha_actor": {"cube-single": 1, "visual-cube-single": 1, "humanoidmaze-medium": 0.01},
    "rebrac_alpha_critic": {"humanoidmaze-medium": 0.01},
}


def published(env_id: str | None, name: str, default: Any, factor: float = 1) -> Any:
    """The resolver `${published:ID,NAME,DEFAULT}` of the configs. `factor` multiplies a number that is found."""
    for world, value in _PUBLISHED[name].items():
        # D4RL has an antmaze-large too, whose ids end in -v2.
        if str(env_id).startswith(f"{world}-") and str(env_id).endswith("-v0"):
            return value if factor == 1 else round(factor * value, 6)
    return default
