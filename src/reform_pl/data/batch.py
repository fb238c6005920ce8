"""What an agent learns from in one update."""

from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    observations: Tensor  # [batch, *observation_shape]
    actions: Tensor  # [batch, action_dim]
    rewards: Tensor  # [batch]
    masks: Tensor  # [batch]
    next_observations: Tensor  # [batch, *observation_shape]
