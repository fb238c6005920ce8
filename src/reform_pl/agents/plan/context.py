"""Context: entries that are constant in an episode and differ between episodes, as a goal in the observation does."""

import numpy as np
import torch
from torch import Tensor, nn

from reform_pl.agents.plan.noise import normal_size
from reform_pl.agents.plan.parts import Grouping
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.world import World
from reform_pl.data.transitions import Transitions


def find_context(data: Transitions, parts: Grouping) -> tuple[int, ...]:
    steps = slice(None, None, 1 + len(data) // SURVEY.most_rows)
    values = data.states[data.state_index[steps]].astype(np.float64)
    within = np.sqrt(np.square(values - data.states[data.first_states()[steps]]).mean(0))
    varies = values.std(0) > 1e-6 * abs(values.mean(0)) + 1e-30
    found = np.flatnonzero(varies & (within < SURVEY.constant * values.std(0))).tolist()
    return tuple(entry for entry in found if not any(entry in part for part in parts))


def best_states(data: Transitions) -> np.ndarray:
    """[episodes, n]: the last state with about the best reward, of each episode that has one."""
    steps = np.flatnonzero(data.rewards >= data.rewards.max() - SURVEY.nearly_best * np.ptp(data.rewards))
    episode = np.searchsorted(data.episode_starts, steps, side="right")
    return data.states[data.state_index[steps[np.append(np.diff(episode) != 0, True)]] + 1]


def sets_the_goal(data: Transitions, parts: Grouping, context: tuple[int, ...]) -> bool:
    """Whether the context tells where some part is when the reward is at its best."""
    if not context or len(states := best_states(data)) < SURVEY.episodes_for_each_entry * (len(context) + 1):
        return False
    mean, deviation = data.observation_moments()
    best = torch.as_tensor((states - mean) / deviation.clip(min=1e-30))
    worlds = best[:, [entry for part in parts for entry in part]]
    left, spread = _regressed(best[:, list(context)], worlds)[1], worlds.std(0)
    return bool(((spread > SURVEY.change) & (left < SURVEY.unexplained * spread)).any())


class Wanted(nn.Module):
    """The world that earns most, as a linear function of the context."""

    weights: Tensor  # [context + 1, entries]

    def __init__(self, world: World, context: tuple[int, ...]) -> None:
        super().__init__()
        self.world, self.context = world, list(context)
        self.register_buffer("weights", torch.zeros(len(context) + 1, world.size))

    def fit(self, best: Tensor) -> Tensor:
        """From the standardised `best_states`. It returns each entry's slack, where the reward does not mind it."""
        weights, left = _regressed(best[:, self.context].double(), self.world(best).double())
        self.weights.copy_(weights)
        return torch.where(left > SURVEY.change, 2 * left, 0)

    def forward(self, observations: Tensor) -> Tensor:
        """[batch, n] -> [batch, entries]"""
        return observations[:, self.context] @ self.weights[:-1] + self.weights[-1]


def _regressed(inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, with the intercept last, and the deviation of what they leave. A few failures move neither."""
    inputs, trust = nn.functional.pad(inputs, (0, 1), value=1), torch.ones_like(outputs.T)
    for _ in range(SURVEY.refits):  # Toward the least absolute errors.
        weighted = inputs.T * trust[:, None]
        weights = torch.linalg.solve(
            weighted @ inputs + SURVEY.ridge * torch.eye(inputs.shape[1]).to(inputs), weighted @ outputs.T[..., None]
        )[..., 0].T
        errors = (inputs @ weights - outputs).abs()
        trust = 1 / errors.T.clamp_min(0.02)
    return weights, errors.quantile(SURVEY.often, 0) / normal_size(SURVEY.often)
