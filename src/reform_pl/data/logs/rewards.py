"""Rewards from the user's own function."""

import importlib
from dataclasses import replace

import numpy as np

from reform_pl.data.array_checks import as_finite_floats, as_flags
from reform_pl.data.log_options import RULES, RewardFunction
from reform_pl.data.transitions import Transitions
from reform_pl.utils.errors import UserError


def reward_function(name: str) -> RewardFunction:
    module, _, function = name.partition(":")
    if not module or not function:
        raise UserError(f"data.reward={name} is not allowed: it should be end, success or MODULE:FUNCTION.")
    try:
        return getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        raise UserError(f"data.reward={name} cannot be imported ({error}). Is it on PYTHONPATH?") from error


def by_reward_key(data: Transitions, reward: str, success: np.ndarray | None) -> Transitions:
    """Steps from an environment, labelled as `data.reward` labelled the log. `success` [N] is the environment's."""
    if reward not in RULES:
        return relabelled(data, reward_function(reward))
    if success is None:
        raise UserError(f'data.reward={reward} rewards success, and the environment reports no info["success"].')
    return relabelled(data, lambda *_: (success - 1.0, success))


def relabelled(data: Transitions, function: RewardFunction) -> Transitions:
    seen = replace(data, cameras=None)
    answer = function(seen.observations, data.actions.copy(), seen.next_observations)
    rewards, terminals = map(np.asarray, answer if isinstance(answer, tuple) else (answer, data.masks == 0))
    if {rewards.shape, terminals.shape} != {(len(data),)}:
        raise UserError(
            f"The reward function must give one value for each of {len(data):,} steps, not {rewards.shape}."
        )
    masks = np.float32(1) - as_flags("The reward function's terminals", terminals)
    return replace(data, rewards=as_finite_floats("The function's rewards", rewards), masks=masks, has_rewards=True)
