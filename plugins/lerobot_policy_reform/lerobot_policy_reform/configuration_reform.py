"""What `python -m reform_pl.export format=lerobot` writes in config.json."""

from dataclasses import dataclass
from typing import NoReturn

from lerobot.configs import PreTrainedConfig

FORMAT_VERSION = 1
NOT_TRAINED_HERE = "Train with reform_pl, run its export with format=lerobot, and give that folder as --policy.path."


@PreTrainedConfig.register_subclass("reform")
@dataclass
class ReformConfig(PreTrainedConfig):
    format_version: int = FORMAT_VERSION
    chunk_size: int = 1
    n_action_steps: int = 1  # How many of a chunk are played.
    action_feature_names: list[str] | None = None  # LeRobot puts a robot's joints in this order.
    graph_bytes: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format_version > FORMAT_VERSION:
            raise ValueError(f"This export has format version {self.format_version}. Upgrade lerobot_policy_reform.")
        if not 1 <= self.n_action_steps <= self.chunk_size:
            raise ValueError(f"n_action_steps must be from 1 to {self.chunk_size}, the length of this policy's chunk.")

    def validate_features(self) -> None:
        if not (self.graph_bytes and self.input_features):
            raise ValueError(NOT_TRAINED_HERE)

    @property
    def observation_delta_indices(self) -> None:
        return None

    @property
    def action_delta_indices(self) -> list[int]:
        return list(range(self.chunk_size))

    @property
    def reward_delta_indices(self) -> None:
        return None

    def get_optimizer_preset(self) -> NoReturn:
        raise NotImplementedError(NOT_TRAINED_HERE)

    def get_scheduler_preset(self) -> None:
        return None
