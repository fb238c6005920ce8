"""A lesson for keypoints: to tell what the robot does next, and where it will be. The hand goes to what matters."""

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from reform_pl.data.transitions import Transitions

_ACTIONS_AHEAD, _STATES_AHEAD = (0, 2, 4, 8), (4, 8, 16, 32, 64)
_WIDTH, _MEASURED = 128, 4096


class PredictionLoss(nn.Module):
    def __init__(self, data: Transitions, inputs: int, rng: Generator) -> None:
        super().__init__()
        sample = Futures(data)(torch.randint(len(data), (_MEASURED,), generator=rng))
        self._moments = [(values.mean(0), deviation_of(values)) for values in sample]
        inputs, outputs = inputs + len(self._moments[0][0]), len(self._moments[1][0])
        hidden = (nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU())
        self.network = nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))

    def forward(self, points: Tensor, states: Tensor, futures: Tensor) -> Tensor:
        """`points` [batch, ...], and what `Futures` gives for the same steps -> the loss"""
        states, futures = (
            (values - mean) / deviation
            for values, (mean, deviation) in zip((states, futures), self._moments, strict=True)
        )
        guess = self.network(torch.cat([4 * points.flatten(1), states], -1))
        return functional.smooth_l1_loss(guess, futures, beta=0.1)


class Futures:
    def __init__(self, data: Transitions) -> None:
        states = data.states if data.states.ndim == 2 else data.actions[:1, :0].repeat(len(data.states), 0)
        columns = (states, data.state_index, data.actions, data.steps_left())
        self._states, self._state_index, self._actions, self._left = map(torch.as_tensor, columns)

    def __call__(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """[batch] -> the robot's state [batch, n], and its next actions and changes of state [batch, ...]."""
        rows, left = self._state_index[steps, None], self._left[steps, None]
        actions = self._actions[steps[:, None] + torch.tensor(_ACTIONS_AHEAD).minimum(left - 1)]
        changes = self._states[rows + torch.tensor(_STATES_AHEAD).minimum(left)] - self._states[rows]
        return self._states[rows[:, 0]], torch.cat([actions.flatten(1), changes.flatten(1)], -1)


def deviation_of(values: Tensor) -> Tensor:
    """[rows, n] -> [n], and 1 for a constant"""
    deviation = (values - values.mean(0)).square().mean(0).sqrt()
    return torch.where(deviation > 1e-6 * (1 + values.abs().mean(0)), deviation, 1.0)
