"""What training needs from a benchmark."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from reform_pl.data.cameras import FrameSize, cameras_from
from reform_pl.data.formats.experience import Played
from reform_pl.data.logs.rewards import by_reward_key
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.envs.settings import DataSettings, EnvSettings, Task
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.storage.download import was_downloaded
from reform_pl.utils.errors import UserError, abridged

log = logging.getLogger(__name__)

Origin = Literal["official", "collected", "file"]
# What a run has noted of its data: `data` in result.json.
Record = Mapping[str, Any]


@dataclass(frozen=True)
class Dataset:
    transitions: Transitions
    origin: Origin
    # Where the source has a validation set of its own.
    validation: Transitions | None = None
    # Of the simulator, where the data was collected by this package.
    physics: str | None = None
    # The version of the rules that a user's log was read by.
    reading: int | None = None
    # Of the recipe that it was collected by.
    revision: int | None = None

    def record(self) -> dict[str, Any]:
        noted: dict[str, Any] = {
            "source": self.origin,
            "transitions": len(self.transitions),
            "sha256": self.transitions.checksum(),
        }
        noted |= {"image_size": list(self.transitions.cameras.parts.size)} if self.transitions.cameras else {}
        return noted | {key: value for key in ("physics", "reading", "revision") if (value := getattr(self, key))}

    def why_it_may_differ(self, began_on: Record) -> str:
        """A line to add where the checksum is not a run's own, or nothing."""
        if self.reading != began_on.get("reading"):
            return (
                "\nIf the log is the same, it now reads differently (see CHANGELOG.md). The run cannot be continued or "
                "audited, but it still loads, evaluates and exports."
            )
        return "\nAnother MuJoCo or processor collects other data." if self.physics else ""


class Suite(ABC):
    """Making one checks `env` and `task`, and is quick: it reads no data, and imports the readers only to `load`."""

    # Of the episodes, unless data.validation_share says otherwise. Benchmarks train on all their data.
    validation_share = 0.0
    tasks = 1
    goals = 0  # How many the simulator takes in turn under task=goals; 1 if it draws its own, and 0 if it has none.
    can_collect = has_official = False
    data_keys: ClassVar[frozenset[str]] = frozenset({"path", "validation_share"})  # Those that it heeds.
    # Added to the simulator's rewards for training, where success ends an episode and must not end its earnings.
    reward_offset = 0
    image_size: FrameSize | None = None  # Of a new run's cameras, unless data.image_size says otherwise.

    def __init__(self, env: EnvSettings, task: Task | None) -> None:
        self.env = env
        self.task: Task = task or 1
        if self.task == "goals" and not self.goals:
            raise UserError(f"task=goals is for OGBench and for env=custom. env={env.name} sets no goals.")
        if self.task != "goals" and self.task > self.tasks:
            raise UserError(f"task={task} does not exist: env={env.name} has a single task.")

    def run_name(self, data: DataSettings) -> str:
        """What results call this environment and dataset."""
        return self.env.name

    def describe(self, data: DataSettings) -> str:
        """Which data `load` would give, found without reading or fetching any."""
        if data.paths:
            return f"data from {abridged([str(path) for path in data.paths], 3)}"
        if data.source == "collect" or (self.can_collect and not self.has_official):
            return f"collected data ({data.episodes:,} episodes)" if data.episodes else "collected data"
        return "official data" if self.has_official else f"the dataset {self.env.id}"

    def fitted(self, transitions: Transitions, spaces: Spaces, data: DataSettings) -> Transitions:
        """The data, checked against the environment that the policy will act in."""
        *sides, size = transitions.observation_shape
        found = ((*sides, size if sides else size - len(transitions.tasks)), (transitions.action_dim,))
        wanted = (spaces.observation_shape or found[0], spaces.action_low.shape)  # A dict is matched by name.
        for name, ours, theirs in zip(("observations", "actions"), found, wanted, strict=True):
            if ours != theirs:
                raise UserError(
                    f"The data's {name} have shape {ours}, but the environment's have {theirs}. "
                    "Choose the env that the data was logged in."
                )
        return transitions

    def split(self, dataset: Dataset, data: DataSettings) -> tuple[Transitions, Transitions | None]:
        """What to train on, and what to validate on."""
        fraction = self.validation_share if data.validation_share is None else data.validation_share
        training, held_out = dataset.transitions.split(fraction)
        return training, held_out or dataset.validation

    def _origin_in_the_cache(self, path: Path, has_published_size: bool, data: DataSettings) -> Origin:
        """Of a file that lies where the official one belongs."""
        if has_published_size or was_downloaded(path):
            return "official"
        cause = f"{path} was not downloaded here, and has not the size of the published dataset."
        if data.source == "official":
            raise UserError(f"{cause} Move it away to download that, or name it in data.path.")
        log.warning("%s Results call it a file, and not official.", cause)
        return "file"

    def _simulator(self, suite: str, env_id: str) -> Simulator:
        goals = self.goals if self.task == "goals" else 0
        return Simulator(suite, env_id, self.env.horizon, self.env.frame_stack or 1, self.env.options, goals=goals)

    def _as_observed(self, transitions: Transitions) -> Transitions:
        transitions = replace(transitions, frame_stack=self.env.frame_stack or 1)
        return transitions.for_goals() if self.task == "goals" else transitions

    def labelled(self, played: Played, like: Transitions, data: DataSettings) -> Transitions:
        """An episode from the simulator, with rewards and terminals of the same meaning as those of `like`."""
        steps = row_numbers(len(played.actions))
        states, cameras = played.observations, None
        if isinstance(states, dict):
            assert like.cameras
            states, cameras = cameras_from(states, like.cameras)
        episode = replace(
            like,
            states=states,
            cameras=cameras,
            state_index=steps,
            actions=played.actions,
            rewards=played.rewards + self.reward_offset,
            masks=(~played.terminals).astype(np.float32),
            episode_ends=steps == steps[-1],
            weights=None,
        )
        if data.reward and "reward" in self.data_keys:
            return by_reward_key(episode, data.reward, played.success)
        return episode

    @abstractmethod
    def simulator(self, data: DataSettings) -> Simulator | None:
        """Where to evaluate, if anywhere."""

    @abstractmethod
    def load(self, data: DataSettings, began_on: Record | None = None) -> Dataset:
        """`began_on` lets a run find the same data again, whatever can be downloaded or collected today."""
