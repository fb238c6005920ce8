"""How a log is to be read: the `data.*` keys of docs/own-data.md."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from reform_pl.formats.csv_file import Decimal
from reform_pl.formats.fields import Columns
from reform_pl.logs.rewards import RULES, RewardFunction

# Raised whenever some log comes to be read differently. Runs record it; those of release 0.1 have none.
READING_VERSION = 3
Id = int | str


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
    repair_spikes: bool = False
    unwrap_angles: bool = False
    # The rest are ours.
    usual_size: tuple[int, int] | None = None  # Of cameras, where `image_size` is not given.
    doubts_values: bool = True  # A benchmark's are taken as they come.
    version: int = READING_VERSION

    @property
    def reward_rule(self) -> str | None:
        return self.reward if isinstance(self.reward, str) and self.reward in RULES else None

    @property
    def chooses_episodes(self) -> bool:
        return any(value is not None for value in (self.episode_ids, self.drop_episodes, self.task, self.mask))
