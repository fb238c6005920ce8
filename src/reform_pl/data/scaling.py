"""The units that suit a dataset."""

import torch

from reform_pl.data.transitions import Transitions
from reform_pl.networks.units import Units


def units_of(
    data: Transitions, *, standardize_observations: bool, normalize_rewards: bool = False, chunk: int = 1
) -> Units:
    units = Units(data.observation_shape, chunk * data.action_dim)
    units.action_low.copy_(torch.as_tensor(data.action_low).repeat(chunk))
    units.action_high.copy_(torch.as_tensor(data.action_high).repeat(chunk))
    if standardize_observations and not data.has_images:
        mean, deviation = map(torch.as_tensor, data.observation_moments())
        units.observation_mean.copy_(mean)
        # An entry that never varies in the data must not blow up when it does in deployment.
        units.observation_scale.copy_(torch.where(deviation > 1e-6 * (1 + mean.abs()), deviation, 1.0))
    if normalize_rewards:
        units.reward_scale.fill_(float(abs(data.rewards).max()) or 1)
    return units
