"""Scores over episodes."""

from typing import Any

import numpy as np
import torch
from scipy import stats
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


def intervals(scores: dict[str, Any]) -> dict[str, list[float] | None]:
    """95% intervals over episodes: Wilson's for success, and Student's for the mean return."""
    count, found = scores["episodes"], dict.fromkeys(("success_interval", "return_interval"))
    if scores["success"] is not None:
        wilson = stats.binomtest(round(scores["success"] * count), count).proportion_ci(method="wilson")
        found["success_interval"] = [float(wilson.low), float(wilson.high)]
    if count > 1:
        margin = float(stats.t.ppf(0.975, count - 1) * np.std(scores["returns"], ddof=1) / count**0.5)
        found["return_interval"] = [scores["return_mean"] - margin, scores["return_mean"] + margin]
    return found


def describe_scores(scores: dict[str, Any]) -> str:
    def interval(name: str, form: str) -> str:
        bounds = scores.get(f"{name}_interval")
        return f" (95%: {bounds[0]:{form}} to {bounds[1]:{form}})" if bounds else ""

    parts = [f"D4RL score {scores['d4rl_score']:.1f}"] if "d4rl_score" in scores else []
    parts += [f"score {scores['score']:.3f}"] if "score" in scores else []
    if scores["success"] is not None:
        parts.append(f"success {scores['success']:.0%}{interval('success', '.0%')}")
    parts.append(f"mean return {scores['return_mean']:.1f}{interval('return', '.1f')}")
    return f"{', '.join(parts)} over {scores['episodes']} episodes"
