"""Scores over episodes."""

from typing import Any

import torch
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


class EpisodeScores(Metric):
    """Return and success over episodes. Success is None where the environment never reports it."""

    full_state_update = False
    returns: list[torch.Tensor]
    successes: list[torch.Tensor]

    def __init__(self) -> None:
        # One process plays every episode, so there is nothing to gather.
        super().__init__(sync_on_compute=False)
        self.add_state("returns", [], dist_reduce_fx="cat")
        self.add_state("successes", [], dist_reduce_fx="cat")

    def update(self, episode_return: float, success: bool | None) -> None:
        self.returns.append(torch.tensor([episode_return], dtype=torch.float64))
        self.successes.append(torch.tensor([torch.nan if success is None else success], dtype=torch.float64))

    def compute(self) -> dict[str, Any]:
        returns, successes = dim_zero_cat(self.returns), dim_zero_cat(self.successes)
        return {
            "episodes": len(returns),
            "success": None if successes.isnan().all() else successes.nan_to_num(0).mean().item(),
            "return_mean": returns.mean().item(),
            "returns": returns.tolist(),
        }


def describe_scores(scores: dict[str, Any]) -> str:
    success = "" if scores["success"] is None else f"success {scores['success']:.0%}, "
    d4rl = f"D4RL score {scores['d4rl_score']:.1f}, " if "d4rl_score" in scores else ""
    return f"{d4rl}{success}mean return {scores['return_mean']:.1f} over {scores['episodes']} episodes"
