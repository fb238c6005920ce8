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
    shortest = longest if data.masks.all() else 1.0
    rewards = (float(data.rewards.min()), float(data.rewards.max()))
    returns = [reward * length if reward else 0.0 for reward in rewards for length in (shortest, longest)]
    return min(returns), max(returns)
