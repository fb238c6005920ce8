"""How a log is to be read: the `data.*` keys of docs/own-data.md."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from reform_pl.data.cameras import FrameSize
from reform_pl.data.formats.fields import Columns
from reform_pl.data.log_checks import Check, Checks

# Raised whenever some log comes to be read differently. Runs record it, to say why they cannot be continued.
READING_VERSION = 5
Id = int | str
Decimal = Literal["point", "comma"]
FirstValues = Mapping[str, float | Sequence[float]]
# These give -1 for each step until success, where the reward is 0 and value ends.
RULES = ("end", "success")
# (observations, actions, next observations), each [N, ...] -> rewards [N], or rewards and terminals.
RewardFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]


@dataclass(frozen=True)
class LogOptions:
    columns: Columns | None = None
    action_low: ArrayLike | None = None
    action_high: ArrayLike | None = None
    decimal: Decimal | None = None
    reward: str | RewardFunction | None = None
    time_axis: int | None = None
    cameras: Sequence[str] | None = None
    image_size: int | tuple[int, int] | None = None
    episode_ids: Id | Sequence[Id] | None = None
    drop_episodes: Id | Sequence[Id] | None = None
    task: Id | None = None
    mask: str | None = None
    shift: Sequence[str] | None = None
    first_values: FirstValues | None = None
    message_types: Sequence[str | os.PathLike[str]] | None = None
    error_codes: Sequence[float] | None = None
    skip_checks: Sequence[str] | None = None
    repair_spikes: bool = True
    unwrap_angles: bool = True
    # The rest are ours.
    usual_size: FrameSize | None = None  # Of cameras, where `image_size` is not given.
    is_benchmark: bool = False

    @cached_property
    def checks(self) -> Checks:
        switches = {Check.SPIKES: self.repair_spikes, Check.ANGLES: self.unwrap_angles}
        skipped = [*Checks(self.skip_checks or ()).skipped, *(one.key for one, is_on in switches.items() if not is_on)]
        return Checks([*skipped, *(Checks.of_a_benchmark().skipped if self.is_benchmark else ())])

    @property
    def reward_rule(self) -> str | None:
        return self.reward if isinstance(self.reward, str) and self.reward in RULES else None

    @property
    def chooses_episodes(self) -> bool:
        return any(value is not None for value in (self.episode_ids, self.drop_episodes, self.task, self.mask))
