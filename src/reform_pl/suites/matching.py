"""Which entries of an environment's dict are a log's state and cameras."""

import math
import re
from collections.abc import Iterable
from typing import Any

from reform_pl.data.cameras import channels_last
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Spaces
from reform_pl.errors import UserError, abridged
from reform_pl.formats.fields import simplified


def matched(data: Transitions, spaces: Spaces) -> dict[str, Any]:
    """For `Simulator.sees`. They go by the ends of their names, or else as the only ones that there are."""
    parts, shapes = data.cameras and data.cameras.parts, spaces.entries
    if data.has_images and not parts:
        raise UserError("The log's observation is a lone image, and the environment's is a dict. Give both the same.")
    wanted = parts.cameras if parts else {}
    cameras = _by_name(wanted, shapes) or (list(spaces.cameras) if len(wanted) == len(spaces.cameras) == 1 else [])
    if [channels_last(shapes[name])[2] if len(shapes[name]) > 1 else 0 for name in cameras] != list(wanted.values()):
        raise UserError(
            f"The log has the cameras {abridged(list(wanted))}, and the environment has {abridged(spaces.cameras)}. "
            "Choose those that both have with data.cameras, and give them the same names and channels."
        )
    others = [name for name in shapes if name not in {*spaces.cameras, *cameras}]
    columns = data.legend.observations if data.legend else {}
    vectors = (_by_name(columns, others) or others) if data.states.shape[1] else []
    if (size := sum(math.prod(shapes[name]) for name in vectors)) != data.states.shape[1]:
        raise UserError(
            f"The log's state has {data.states.shape[1]} entries, and the environment's {size}, in "
            f"{abridged(vectors)}. Choose the env that the data was logged in."
        )
    return {"vectors": vectors, "cameras": cameras, "size": list(parts.size) if parts else [0, 0]}


def _by_name(columns: Iterable[str], keys: Iterable[str]) -> list[str]:
    """The key of each column, or nothing unless each has its own."""
    found = [[key for key in keys if _end(key) == _end(column)] for column in columns]
    names = [one[0] for one in found if len(one) == 1]
    return names if len(set(names)) == len(found) else []


def _end(name: str) -> str:
    return simplified(re.split("[./]", name)[-1])
