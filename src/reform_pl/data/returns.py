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


def horizon(data: Transitions, discount: float) -> float:
    """What a reward of 1 at every step adds up to."""
    return 1 / (1 - discount) if discount < 1 else len(data) / data.episodes


def returns_over(data: Transitions, steps: np.ndarray, discount: float, least: int) -> tuple[np.ndarray, np.ndarray]:
    """For the `steps` [N] from each one on, within its episode: their discounted reward up to any terminal state, and a
    mask that also carries all but one of their discounts, so that the one-step target still holds.

    Fewer than `least` are made up by first waiting, at the first one's reward.
    """
    returns, last, is_terminal = logged_returns(data, discount), np.arange(len(data)) + steps - 1, data.masks == 0
    before = is_terminal.cumsum() - is_terminal
    onward = (before[last] == before) * float(discount) ** (steps - 1)
    rewards = returns - onward * (returns[last] - data.rewards[last])
    waits, powers = (least - steps).clip(min=0) * ~is_terminal, float(discount) ** np.arange(least + 1)
    rewards = data.rewards * (powers.cumsum() - powers)[waits] + powers[waits] * rewards
    return rewards.astype(np.float32), (powers[waits] * onward * data.masks[last]).astype(np.float32)


def logged_returns(data: Transitions, discount: float) -> np.ndarray:
    """[N]: the discounted return from each step. An episode that was cut short goes on at the data's mean reward."""
    onward = discount * data.masks.astype(np.float64)
    returns = data.rewards + onward * data.episode_ends * horizon(data, discount) * data.rewards.mean(dtype=np.float64)
    onward *= ~data.episode_ends
    reach = 1
    while reach < len(data) and onward.max() > 1e-9:  # Each round doubles the number of steps that have been summed.
        returns[:-reach] += onward[:-reach] * returns[reach:]
        onward[:-reach] *= onward[reach:].copy()
        reach *= 2
    return returns
