"""Steps that arrive during training."""

from dataclasses import replace

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Generator, Tensor

from reform_pl.data.batch import Batch
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions


class Buffer(Sampler):
    """A sampler of the episodes that have been added so far. Its tensors are made once, for `capacity` steps."""

    def __init__(self, like: Transitions, capacity: int, device: torch.device, chunk: int, discount: float) -> None:
        blank = replace(
            like,
            # An episode has one more state than steps. On a CPU, rows that are never written take no memory.
            states=np.zeros((2 * capacity, *like.states.shape[1:]), like.states.dtype),
            state_index=np.zeros(capacity, np.int64),
            actions=np.zeros((capacity, like.action_dim), np.float32),
            rewards=np.zeros(capacity, np.float32),
            masks=np.zeros(capacity, np.float32),
            episode_ends=np.ones(capacity, bool),
            weights=None,
        )
        super().__init__(blank, device, chunk, discount)
        self.size = self._states_used = 0
        self._by_progress, self._by_earliness = _Weights(capacity, device), _Weights(capacity, device)

    def add(self, episode: Transitions) -> None:
        rows, first_state = slice(self.size, self.size + len(episode)), self._states_used
        self.states[first_state : first_state + len(episode.states)] = torch.as_tensor(episode.states)
        added = (first_state + episode.state_index, episode.actions, episode.rewards, episode.masks)
        for column, values in zip((*self.columns, self.episode_ends), (*added, episode.episode_ends), strict=True):
            column[rows] = torch.as_tensor(values)
        if self.first_states is not None:
            self.first_states[rows] = first_state
        self._by_progress.add(progress(episode.rewards, self.discount) if episode.weights is None else episode.weights)
        self._by_earliness.add(earliness(len(episode), self.discount))
        self.size, self._states_used = rows.stop, first_state + len(episode.states)

    def sample_focused(self, size: int, focus: float, rng: Generator) -> Batch:
        """A share `focus` of the steps is drawn in proportion to their weights or `progress`, once any has some."""
        rows = torch.randint(self.size, (size,), generator=rng, device=rng.device)
        if self._by_progress.total and (focused := round(focus * size)):
            rows[:focused] = self._by_progress.draw(focused, rng)
        return self.gather(rows, shift_with=rng if self.has_images else None)

    def sample_early(self, size: int, rng: Generator) -> Batch:
        """Steps in proportion to their `earliness`, however their episodes ended."""
        return self.gather(self._by_earliness.draw(size, rng), shift_with=rng if self.has_images else None)


class _Weights:
    """A weight for each row so far, to draw rows by."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self.total, self._size, self._up_to = 0.0, 0, torch.full((capacity,), torch.inf, device=device)

    def add(self, weights: np.ndarray) -> None:
        up_to, rows = self.total + weights.cumsum(), slice(self._size, self._size + len(weights))
        self.total, self._size, self._up_to[rows] = up_to[-1], rows.stop, torch.as_tensor(up_to).float()

    def draw(self, count: int, rng: Generator) -> Tensor:
        places = self.total * torch.rand(count, generator=rng, device=rng.device)
        return torch.searchsorted(self._up_to, places, right=True).clamp_max(self._size - 1)


def earliness(steps: int, discount: float) -> np.ndarray:
    """[steps] of an episode. A failure is mostly decided early, and its long aftermath would crowd that out."""
    return discount ** (3.0 * np.arange(steps)) + 0.1


def progress(rewards: np.ndarray, discount: float) -> np.ndarray:
    """[steps] of an episode: the discounted sum of the reward's later rises and falls, or 0 if that is less."""
    rises = np.diff(rewards.astype(np.float64), append=rewards[-1])
    return lfilter([1], [1, -discount], rises[::-1])[::-1].clip(min=0)
