"""What every stage shares: it is fitted in rounds, and can be stopped and continued between any two."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from reform_pl.data.transitions import Transitions
from reform_pl.utils.threads import sharing_the_cpu

T = TypeVar("T")


class StageLosses(NamedTuple):
    """How a stage learns from some data."""

    # A round's number -> the loss of each of its updates. Each is worked out after the step before it.
    losses: Callable[[int], Iterable[Tensor]]
    # On held-out data, by name.
    errors: Callable[[], dict[str, float]] = dict


class StageCheckpoint:
    """Keeps a stage's progress. This one keeps nothing; a run's keeps it in the run's folder."""

    def restore(self) -> dict[str, Any] | None:
        return None

    def note(self, progress: dict[str, Any], errors: Callable[[], dict[str, float]]) -> None:
        """After each round."""

    def close(self) -> None:
        """Once fitting has ended, in any way."""


class Stage(nn.Module, ABC):
    """Networks that are fitted once, as a function of the data and the seed, and are frozen from then on.

    One that the agent acts with is a submodule of it, and so travels in its checkpoints and exports.
    """

    name: ClassVar[str]
    updates_a_round: ClassVar[int]
    weight_decay: ClassVar[float] = 0.0
    is_small: ClassVar[bool] = True  # Too much so for torch to gain by threads.
    checkpoint = StageCheckpoint()
    rounds: int
    fitted: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("fitted", torch.tensor(False))

    @abstractmethod
    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        """Called at each start, before any saved progress is put back."""

    @abstractmethod
    def rate(self, done: float) -> float:
        """Adam's, when this fraction of the rounds is done."""

    def finish(self, data: Transitions) -> None:
        """Called after the last round."""

    def applied(self, data: Transitions) -> Transitions:
        """`data` as the agent is to learn from it, once this is fitted."""
        return data

    def placed(self, tensors: T) -> T:
        """Nested `tensors` on the stage's device. Batches are drawn on the CPU, so that they are the same on any."""
        return move_data_to_device(tensors, self.fitted.device)

    def fit(self, data: Transitions, validation: Transitions | None, seed: int, device: torch.device) -> None:
        if self.fitted:
            return
        exactly = torch.autocast(device.type, enabled=False)
        threads = sharing_the_cpu() if self.is_small and device.type == "cpu" else nullcontext(lambda: None)
        with closing(self.checkpoint), torch.inference_mode(False), torch.enable_grad(), exactly, threads as look:
            objective = self.to(device).prepare(data, validation, seed)
            weights, first = self.to(device).requires_grad_(True).parameters(), 0
            optimizer = torch.optim.AdamW(weights, weight_decay=self.weight_decay, fused=True)
            if saved := self.checkpoint.restore():
                self.load_state_dict(saved["weights"])
                optimizer.load_state_dict(saved["optimizer"])
                first = saved["rounds"]
            for number in range(first, self.rounds):
                optimizer.param_groups[0]["lr"] = self.rate(number / self.rounds)
                for loss in objective.losses(number):
                    loss.backward()
                    optimizer.step()
                    optimizer.zero_grad()
                look()
                progress = {"rounds": number + 1, "weights": self.state_dict(), "optimizer": optimizer.state_dict()}
                with torch.no_grad():
                    self.checkpoint.note(progress, objective.errors)
            self.requires_grad_(False).finish(data)
        self.fitted.fill_(True)
        self.checkpoint = StageCheckpoint()
