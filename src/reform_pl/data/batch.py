"""What an agent learns from in one update."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from reform_pl.data.transitions import Transitions


class BatchSpec(NamedTuple):
    """What an agent asks of its batches."""

    chunk: int = 1
    discount: float = 1.0
    uses_next_actions: bool = False
    uses_rewards: bool = True
    seed: int | None = None
    as_learned: Callable[[Transitions], Transitions] = lambda data: data  # What the batches are drawn from.
    n_step: int | None = None

    @property
    def steps(self) -> int:
        """From an observation to the next one."""
        return self.n_step or self.chunk


class Batch(NamedTuple):
    observations: Tensor  # [batch, *observation_shape]
    actions: Tensor  # [batch, action_dim]
    rewards: Tensor  # [batch]
    masks: Tensor  # [batch]
    next_observations: Tensor  # [batch, *observation_shape]
    next_actions: Tensor | None = None  # [batch, action_dim], for an agent that sets `uses_next_actions`.
    critic_batch: "Batch | None" = None  # As many other transitions, where fine-tuning gives the critics their own.

    @property
    def for_critics(self) -> "Batch":
        return self if self.critic_batch is None else self.critic_batch

    @property
    def tensors(self) -> tuple[Any, ...]:
        return self[: 5 if self.next_actions is None else 6]

    def changed(self, change: Callable[["Batch"], "Batch"]) -> "Batch":
        """With `change` applied to the critics' batch too."""
        return change(self)._replace(critic_batch=None if self.critic_batch is None else change(self.critic_batch))
