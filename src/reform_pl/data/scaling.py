"""The units that suit a dataset."""

from dataclasses import replace

import numpy as np
import torch

from reform_pl.data.transitions import Transitions
from reform_pl.errors import UserError
from reform_pl.networks.units import UnitOptions, Units

# From the lowest return to the highest, in the networks' units.
_VALUE_RANGE = 20


def units_of(data: Transitions, options: UnitOptions, chunk: int = 1, discount: float = 1.0) -> Units:
    units = options.units(data.observation_shape, data.action_dim, chunk, data.cameras.parts if data.cameras else None)
    features = units.features
    units.action_low.copy_(torch.as_tensor(data.action_low).repeat(chunk))
    units.action_high.copy_(torch.as_tensor(data.action_high).repeat(chunk))
    if features and data.frame_stack > 1:
        raise UserError("model.angles, differences, frame and points cannot be used with env.frame_stack.")
    if features.frame:
        offsets = data.actions - data.states[:, features.frame[:2]][data.state_index]
        units.frame_reach.fill_(np.linalg.norm(offsets, axis=1).max() or 1)
    if options.standardize_observations and data.states.ndim == 2:
        if features:
            data = replace(data, states=features(torch.as_tensor(data.states)).numpy())
        mean, deviation = (torch.as_tensor(moment).repeat(data.frame_stack) for moment in data.observation_moments())
        units.observation_mean.copy_(mean)
        # An entry that never varies in the data must not blow up when it does in deployment.
        units.observation_scale.copy_(torch.where(deviation > 1e-6 * (1 + mean.abs()), deviation, 1.0))
    if options.normalize_rewards:
        units.reward_scale.fill_(float(abs(data.rewards).max()) or 1)
    if options.standardize_values:
        returns = logged_returns(data, discount)
        units.value_shift.fill_(returns.mean())
        if np.ptp(returns) > 1e-4 * abs(returns).max():
            units.reward_scale.fill_(np.ptp(returns) / _VALUE_RANGE)
    return units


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
