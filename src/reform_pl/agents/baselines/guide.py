"""For long tasks: judge the data's steps by a value of the state's slow entries alone.

A critic of the whole state learns how the joints happened to stand in the few episodes that succeeded. Where the robot
and the objects are changes slowly, and is all that a value needs to join pieces of different episodes.

V is an expectile of many-step returns, and a step's gain is r + discount V(s') - V(s). With G the gain of the next
steps, in deviations, a step is drawn in proportion to exp(sharpness min(G, 0)) plus a least weight, so that every
logged step can still be drawn.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from reform_pl.data.batch import BatchSpec
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.models import MLP, Stage, StageLosses
from reform_pl.utils.errors import UserError
from reform_pl.utils.streams import StepStream, seeded_weights
from reform_pl.utils.threads import torch_threads

log = logging.getLogger(__name__)

# In deviations a step, as a median. An ant's position moves by 0.013 and its heading by 0.022.
_SLOW = 0.018
_MOST_STEPS_READ = 200_000
_DISCOUNT, _EXPECTILE, _BACKUP_STEPS = 0.997, 0.9, 25
_WIDTHS, _BATCH, _LR, _VALUE_RANGE = (128, 128, 128), 256, 1e-3, 10
_ROUNDS, _UPDATES_A_ROUND = 200, 25
# An action is credited with this many steps' advantage, and its step is drawn by that of this many.
_CREDITED_STEPS, _WEIGHED_STEPS = 10, 25
_SHARPNESS, _LEAST_WEIGHT, _MOST_DEVIATIONS = 4.0, 0.05, 4
# A guide is for long logs in which the task is seldom done, and where the reward says little about the way there.
_FEWEST_GUIDED, _RARE_STEPS, _RARE_EPISODES, _RARE_CHANGES = 100_000, 0.01, 0.5, 0.05


def slow_entries(data: Transitions) -> np.ndarray:
    """The indices of the entries of a state vector that vary, but little from one step to the next."""
    rows = data.state_index[:: 1 + len(data) // _MOST_STEPS_READ]
    now, later = data.states[rows], data.states[rows + 1]
    deviation = now.std(0, dtype=np.float64)
    varies = deviation > 1e-6 * (1 + abs(now).max(0))
    return np.flatnonzero(varies & (np.median(abs(later - now), axis=0) < _SLOW * deviation))


def choose_guide(data: Transitions) -> bool:
    if len(data) < _FEWEST_GUIDED or data.has_images:
        return False
    best = data.rewards == data.rewards.max()
    episodes = np.logical_or.reduceat(best, data.episode_starts).mean()
    rare = best.mean() < _RARE_STEPS and episodes < _RARE_EPISODES
    guide = bool(rare and np.mean(np.diff(data.rewards) != 0) < _RARE_CHANGES and len(slow_entries(data)))
    message = "The best reward comes in %.2f%% of steps and %.0f%% of episodes, so algo.guide=%s."
    log.info(message, 100 * best.mean(), 100 * episodes, str(guide).lower())
    return guide


def require_guidable(data: Transitions) -> None:
    if not np.ptp(data.rewards):
        raise UserError("algo.guide needs a reward that varies, and this data's is the same at every step.")
    if data.states.ndim != 2 or not len(slow_entries(data)):
        raise UserError("algo.guide needs a state vector with entries that change slowly, and this data has none.")


class Guide(Stage):
    """Expectile regression on returns of several steps. Each round's targets come from the round before."""

    name, updates_a_round = "guide", _UPDATES_A_ROUND

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        require_guidable(data)
        self.rounds, self.entries = _ROUNDS, slow_entries(data)
        log.info("The guide judges by the state's slow entries: %s.", ", ".join(map(str, self.entries)))
        slow = data.states[data.state_index[:, None], self.entries]
        self._mean, self._deviation = slow.mean(0, dtype=np.float64), slow.std(0, dtype=np.float64)
        self._best, self._reward_scale = data.rewards.max(), _VALUE_RANGE * (1 - _DISCOUNT) / np.ptp(data.rewards)
        with seeded_weights(seed, "guide's weights"):
            self.network = MLP((len(self.entries),), 0, _WIDTHS, 1, layer_norm=True)
        reduced, cpu = self._reduced(data), torch.device("cpu")
        self._offset = float(reduced.rewards.mean()) / (1 - _DISCOUNT)
        sampler, batches = (
            Sampler(reduced, cpu, BatchSpec(_BACKUP_STEPS, _DISCOUNT)),
            StepStream(seed, "guide's batches", cpu),
        )

        def losses(number: int) -> Iterator[torch.Tensor]:
            drawn = self.placed(sampler.sample(_UPDATES_A_ROUND * _BATCH, batches.at(number)))
            with torch.no_grad():
                targets = drawn.rewards + _DISCOUNT * drawn.masks * self._value(drawn.next_observations).clamp_max(0)
            for states, target in zip(drawn.observations.split(_BATCH), targets.split(_BATCH), strict=True):
                error = target - self._value(states)
                yield (torch.where(error > 0, _EXPECTILE, 1 - _EXPECTILE) * error.square()).mean()

        return StageLosses(losses)

    def rate(self, done: float) -> float:
        return _LR * min(1, 3 * (1 - done))

    def finish(self, data: Transitions) -> None:
        credit, outlook = self._advantages(data)
        self._credit_mean, self._credit_deviation, self._outlook_deviation = credit.mean(), credit.std(), outlook.std()

    def applied(self, data: Transitions) -> Transitions:
        """`data` with each step's advantage as its whole return, and with weights that favour the steps that gain."""
        credit, outlook = self._advantages(data)
        rewards = ((credit - self._credit_mean) / self._credit_deviation).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        weights = np.exp(_SHARPNESS * np.minimum(outlook / self._outlook_deviation, 0)) + _LEAST_WEIGHT
        return replace(data, rewards=rewards.astype(np.float32), masks=np.zeros_like(data.masks), weights=weights)

    def _reduced(self, data: Transitions) -> Transitions:
        """The slow entries, no actions, and rewards under which a value lies between -_VALUE_RANGE and 0."""
        states = ((data.states[:, self.entries] - self._mean) / self._deviation).astype(np.float32)
        rewards = ((data.rewards - self._best) * self._reward_scale).astype(np.float32)
        return replace(data, states=states, actions=data.actions[:, :0], rewards=rewards, frame_stack=1, cameras=None)

    def _value(self, states: torch.Tensor) -> torch.Tensor:
        """[batch, slow entries] -> [batch]"""
        return self._offset + self.network(states).squeeze(-1)

    @torch.no_grad()
    def _advantages(self, data: Transitions) -> tuple[np.ndarray, np.ndarray]:
        """[N] twice: of the credited steps from each one on, and of the weighed steps."""
        data = self._reduced(data)
        with torch_threads(1):
            blocks = torch.as_tensor(data.states).split(2048)
            values = torch.cat([self._value(self.placed(rows)) for rows in blocks]).numpy(force=True)
        gains = data.rewards + data.masks * (_DISCOUNT * values[data.state_index + 1] - values[data.state_index])
        return sum_ahead(gains, data.episode_ends, _CREDITED_STEPS), sum_ahead(gains, data.episode_ends, _WEIGHED_STEPS)


def sum_ahead(values: np.ndarray, episode_ends: np.ndarray, steps: int) -> np.ndarray:
    """[N]: the sum of `values` over `steps` rows from each one on, or up to its episode's end."""
    rows, totals = np.arange(len(values)), np.append(0, values.cumsum(dtype=np.float64))
    ends = np.append(np.flatnonzero(episode_ends), len(values) - 1)
    return totals[np.minimum(rows + steps, ends[np.searchsorted(ends, rows)] + 1)] - totals[rows]
