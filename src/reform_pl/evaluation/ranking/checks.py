"""Can the models be trusted? Judged on episodes that they have not seen."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.evaluation.ranking.models import Models

FEWEST_EPISODES = 20
FEWEST_STEPS = 2000
# Logged actions cannot correct the models' drift as a policy would, so a replay starts afresh this often.
REPLAYED_STEPS = 10
LARGEST_ERROR = 0.6
_MOST_REPLAYS = 5000


def unfit_log(data: Transitions, held_out: Transitions | None) -> str | None:
    """Why there is no point in fitting models."""
    episodes, steps = (ours + theirs for ours, theirs in zip(_size(data), _size(held_out), strict=True))
    if data.has_images:
        return "its observations are images, which the models cannot predict. They can those of model.vision=keypoints"
    if not data.has_rewards:
        return "it has no rewards. Give the runs some with data.reward, which algo=bc takes too"
    if episodes < FEWEST_EPISODES or steps < FEWEST_STEPS:
        return (
            f"it has too little data: {steps:,} steps in {episodes} episodes, where the models need at least "
            f"{FEWEST_STEPS:,} in {FEWEST_EPISODES}"
        )
    if steps < 2 * episodes and data.masks[data.episode_ends].mean() > 0.5:
        return "hardly any of its steps leads to the next row, so it has no episodes. Are its rows out of order?"
    return None


def _size(data: Transitions | None) -> tuple[int, int]:
    return (data.episodes, len(data)) if data else (0, 0)


@dataclass(frozen=True)
class ModelCheck:
    """An error is 0 for perfect models, and 1 for those that are no better than a guess."""

    episodes: int
    step_error: float  # Of the next observation. The guess is the usual change, or the usual observation.
    return_error: float  # Of each replayed stretch's return. The guess is the usual reward.
    logged_return: float  # The mean of the episodes.
    estimated_return: float
    disagreement: float  # All but one in a thousand of the replayed steps have less.

    @property
    def most_disagreement(self) -> float:
        """Beyond it a step has left the support. Near-perfect models get room too: a tenth of a step does no harm."""
        return max(2 * self.disagreement, 0.1)

    def describe(self) -> str:
        return (
            f"On {self.episodes} held-out episodes the models' error is {self.step_error:.2f} for a step and "
            f"{self.return_error:.2f} for returns (1 is a guess). They put the logged return at "
            f"{self.estimated_return:.4g}; it is {self.logged_return:.4g}."
        )

    def fault(self) -> str | None:
        if not self.step_error <= LARGEST_ERROR:
            return (
                f"the models cannot predict its steps (an error of {self.step_error:.2f}, above {LARGEST_ERROR}). "
                "It may have too little data, rows out of order, or observations that leave out what matters"
            )
        if not self.return_error <= LARGEST_ERROR:
            return (
                f"the models cannot predict its returns (an error of {self.return_error:.2f}, above {LARGEST_ERROR}). "
                "It may have too few episodes that earn a reward"
            )
        return None


@torch.no_grad()
def check(models: Models, held_out: Transitions) -> ModelCheck:
    sampler = Sampler(held_out, torch.device("cpu"))
    episode = np.cumsum(held_out.episode_ends) - held_out.episode_ends
    firsts = np.flatnonzero((np.arange(len(held_out)) - held_out.episode_starts[episode]) % REPLAYED_STEPS == 0)
    lengths = torch.as_tensor(np.diff(firsts, append=len(held_out))[:_MOST_REPLAYS])
    rows = torch.as_tensor(firsts[:_MOST_REPLAYS])

    observations, (logged, estimated) = sampler.gather(rows).observations, torch.zeros(2, len(rows))
    errors, changes, reached, disagreements = [], [], [], []
    for offset in range(int(lengths.max())):
        going = lengths > offset
        batch = sampler.gather(rows[going] + offset)
        one_step = models(batch.observations, batch.actions).next_observations
        errors.append(models.features.wrapped(one_step - batch.next_observations).mean(0))
        changes.append(models.features.wrapped(batch.next_observations - batch.observations))
        reached.append(batch.next_observations)

        replayed = models(observations[going], batch.actions)
        observations[going] = replayed.next_observations[0]
        logged[going] += batch.rewards
        estimated[going] += replayed.rewards[0]
        disagreements.append(replayed.disagreement)

    guess_error = torch.minimum(_spread(torch.cat(changes)), _spread(torch.cat(reached)))
    usual_returns, episodes = lengths * logged.sum() / lengths.sum(), int(episode[rows[-1]]) + 1
    return ModelCheck(
        episodes=episodes,
        step_error=_relative(torch.cat(errors).abs().mean(0), guess_error),
        return_error=_relative((estimated - logged).abs().mean(), (usual_returns - logged).abs().mean()),
        logged_return=float(logged.sum()) / episodes,
        estimated_return=float(estimated.sum()) / episodes,
        disagreement=float(torch.cat(disagreements).quantile(0.999)),
    )


def _spread(values: Tensor) -> Tensor:
    """[rows, n] -> [n]: the mean distance from the mean."""
    return (values - values.mean(0)).abs().mean(0)


def _relative(error: Tensor, guess_error: Tensor) -> float:
    """The median over the entries that vary, so that a few that are only noise do not decide."""
    varies = guess_error > 1e-6 * guess_error.max()
    return float((error / guess_error)[varies].quantile(0.5)) if varies.any() else 0.0
