"""What training needs from a benchmark."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from reform_pl.config.settings import DataSettings, EnvSettings
from reform_pl.data.transitions import Transitions
from reform_pl.envs.simulator import Simulator

Origin = Literal["official", "collected", "file"]


@dataclass(frozen=True)
class Dataset:
    transitions: Transitions
    origin: Origin
    # Where the source has a validation set of its own.
    validation: Transitions | None = None


class Suite(ABC):
    """Making one checks `env` and `task`, and is quick: it reads no data."""

    def __init__(self, env: EnvSettings, task: int | None) -> None:
        self.env = env
        self.name = env.name
        self.task = task or 1

    @abstractmethod
    def simulator(self, data: DataSettings) -> Simulator | None:
        """Where to evaluate, if anywhere."""

    @abstractmethod
    def load(self, data: DataSettings, resumed_from: Origin | None = None) -> Dataset:
        """`resumed_from` is the origin that a run began with: `data.source=auto` must not change its mind."""
