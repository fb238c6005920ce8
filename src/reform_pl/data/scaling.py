"""The units that suit a dataset."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from reform_pl.data.cameras import Cameras
from reform_pl.data.legend import Legend, labels
from reform_pl.data.transitions import Transitions
from reform_pl.errors import UserError
from reform_pl.networks.features import Features
from reform_pl.networks.parts import Parts
from reform_pl.networks.seams import Seams
from reform_pl.networks.units import UnitOptions, Units

# From the lowest return to the highest, in the networks' units.
_VALUE_RANGE = 20
_FRAMES_SAMPLED, _NEARLY_ALL = 200, 0.99


def blank_units(
    options: UnitOptions,
    shape: tuple[int, ...],
    action_dim: int,
    chunk: int,
    parts: Parts | None,
    legend: Legend | None,
    encoder: nn.Module | None,
) -> Units:
    """For observations of this `shape`, before any data or checkpoint has given them their values."""
    seams = None
    if legend and (legend.angles or legend.quaternions):
        size = len(labels(legend.observations))
        repeats, quaternions = 1 if parts else shape[-1] // max(1, size), legend.quaternions.get("observations", ())
        seen = Seams(legend.angles.get("observations", ()), size, repeats, quaternions)
        seams = seen, Seams(legend.angles.get("actions", ()), action_dim, chunk)
    features = options.features(action_dim)
    return Units(shape, chunk * action_dim, options.standardize_values, features, parts, seams, encoder)


def units_of(
    data: Transitions, options: UnitOptions, chunk: int = 1, discount: float = 1.0, encoder: nn.Module | None = None
) -> Units:
    parts = data.cameras.parts if data.cameras else None
    units = blank_units(options, data.observation_shape, data.action_dim, chunk, parts, data.legend, encoder)
    features, data = units.features, without_seams(data)
    units.action_low.copy_(torch.as_tensor(data.action_low).repeat(chunk))
    units.action_high.copy_(torch.as_tensor(data.action_high).repeat(chunk))
    if data.cameras and data.cameras.parts.depths:
        units.image_scale.copy_(image_scale(data.cameras))
    if features and data.frame_stack > 1:
        raise UserError("model.angles, differences, frame and points cannot be used with env.frame_stack.")
    if features.frame:
        offsets = data.actions - data.states[:, features.frame[:2]][data.state_index]
        units.frame_reach.fill_(np.linalg.norm(offsets, axis=1).max() or 1)
    if options.standardize_observations and data.states.ndim == 2:
        parked = data.legend.parked if data.legend else []
        if features:
            data, parked = _as_features(data, features, parked)
        moments = data.observation_moments()
        moments[1][parked] = parked_scale(np.ptp(data.states[:, parked], axis=0))
        mean, deviation = (torch.as_tensor(moment).repeat(data.frame_stack) for moment in moments)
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


def parked_scale(widths: np.ndarray) -> np.ndarray:
    """Of entries whose range is only noise. It is large enough that resting many such widths away hardly shows."""
    return np.maximum(1, 100 * widths)


def _as_features(data: Transitions, features: Features, parked: list[int]) -> tuple[Transitions, list[int]]:
    """With them come the features that only `parked` entries move."""
    states = torch.as_tensor(data.states)
    if parked:
        still = states[:: 1 + len(states) // 1000].clone()
        still[:, parked] = still[0, parked]
        parked = np.flatnonzero(np.ptp(features(still).numpy(), axis=0) == 0).tolist()
    return replace(data, states=features(states).numpy()), parked


def without_seams(data: Transitions) -> Transitions:
    """With its angles as the networks have them, and their bounds around those values."""
    if not data.legend or not data.legend.angles:
        return data
    states, actions = (
        Seams(data.legend.angles.get(field, ()), values.shape[-1], 1).moved(torch.as_tensor(values)).numpy()
        for field, values in (("observations", data.states), ("actions", data.actions))
    )
    is_angle = np.isin(np.arange(data.action_dim), [angle[0] for angle in data.legend.angles.get("actions", ())])
    low, high = (
        np.where(is_angle, actions.min(0), data.action_low),
        np.where(is_angle, actions.max(0), data.action_high),
    )
    legend = replace(data.legend, angles={})
    return replace(data, states=states, actions=actions, action_low=low, action_high=high, legend=legend)


def image_scale(cameras: Cameras) -> torch.Tensor:
    """Nearly all of a depth's readings come to lie within 255. A sensor gives a few that are far too large."""
    parts, sample = cameras.parts, cameras.frames[:: 1 + len(cameras.frames) // _FRAMES_SAMPLED]
    is_depth = np.repeat([name in parts.depths for name in parts.cameras], list(parts.cameras.values()))
    far = np.quantile(sample.reshape(-1, len(is_depth)).astype(np.float32), _NEARLY_ALL, axis=0)
    return torch.as_tensor(255 / np.where(is_depth & (far > 0), far, 255))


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
