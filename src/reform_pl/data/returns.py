"""Discounted returns."""

import math
from collections.abc import Sequence

import numpy as np

from reform_pl.data.transitions import Transitions


def discounted_return(rewards: Sequence[float], discount: float) -> float:
    return float(np.dot(rewards, discount ** np.arange(len(rewards))))


def possible_returns(data: Transitions, discount: float) -> tuple[float, float]:
    """The lowest and highest discounted return that rewards within the data's range can add up to."""
    longest = 1.0 if not data.masks.any() else math.inf if discount == 1 else 1 / (1 - discount)
    if data.goals:
        return -longest, 0.0
    shortest = longest if data.masks.all() else 1.0
    rewards = (float(data.rewards.min()), float(data.rewards.max()))
    returns = [reward * length if reward else 0.0 for reward in rewards for length in (shortest, longest)]
    return min(returns), max(returns)


def logged_returns(data: Transitions, discount: float) -> np.ndarray:
    """[N]: the discounted return from each step. An episode that was cut short goes on at the data's mean reward."""
    onward = discount * data.masks.astype(np.float64)
    horizon = 1 / (1 - discount) if discount < 1 else len(data) / data.episodes
    returns = data.rewards + onward * data.episode_ends * horizon * data.rewards.mean(dtype=np.float64)
    onward *= ~data.episode_ends
    reach = 1
    while reach < len(data) and onward.max() > 1e-9:  # Each round doubles the number of steps that have been summed.
        returns[:-reach] += onward[:-reach] * returns[reach:]
        onward[:-reach] *= onward[reach:].copy()
        reach *= 2
    return returns
