"""When a robot may stay as it is, and with which actions. A log of play never shows it doing so."""

import numpy as np
import torch
from torch import Tensor

from reform_pl.agents.plan.examples import Drawn, ridge
from reform_pl.agents.plan.settings import SURVEY
from reform_pl.agents.plan.world import bounded
from reform_pl.data.transitions import Transitions
from reform_pl.models import Preprocessor


def find_increments(data: Transitions) -> np.ndarray:
    """[action_dim], bool: the actions that say how fast some entry is to change, so that 0 leaves it alone."""
    rows = slice(None, None, 1 + len(data) // SURVEY.sampled)
    actions, index = data.actions[rows].astype(np.float64), data.state_index[rows]
    changes = (data.states[index + 1] - data.states[index]).astype(np.float64)
    pushes, moves = ((one - one.mean(0)) / one.std(0).clip(min=1e-30) for one in (actions, changes))
    correlations = pushes.T @ moves / len(actions)
    entries = abs(correlations).argmax(1)
    strongest = correlations[np.arange(len(entries)), entries]
    # Where the fitted line has that entry stand still, in the action's deviations. A torque's is its load.
    drift = (changes.mean(0) / changes.std(0).clip(min=1e-30))[entries]
    balance = actions.mean(0) / actions.std(0).clip(min=1e-30) - drift / np.where(strongest == 0, 1, strongest)
    return (abs(strongest) > SURVEY.follows) & (abs(balance) < SURVEY.centred)


def find_handling(drawn: Drawn) -> Tensor:
    """[n + 1]: a linear fit of whether some part is on its way, with its bias last.

    A part may be at its goal and yet in the hand, as a cube is above its place if its height is no entry of the part.
    """
    return ridge(bounded(drawn.observations), drawn.busy.sum(1) - 0.5)


def is_handling(observations: Tensor, handling: Tensor) -> Tensor:
    """[batch, n] -> [batch], bool"""
    return bounded(observations) @ handling[:-1] + handling[-1] > 0


def held(actions: Tensor, observations: Tensor, is_increment: Tensor, preprocessor: Preprocessor) -> Tensor:
    """A chunk [batch, chunk * action_dim], with 0 for each increment and its joint's position for each target."""
    seen = preprocessor.decode_observations(observations)
    commands = torch.where(
        is_increment, 0, preprocessor.decode_actions(actions, seen).unflatten(1, (-1, len(is_increment)))
    )
    for entry, joint, _ in preprocessor.stats.targets:
        commands[..., int(entry)] = seen[:, int(joint), None]
    return preprocessor.encode_actions(commands.flatten(1), seen)
