"""Steps that arrive during training."""

from dataclasses import replace

import numpy as np
import torch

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
        )
        super().__init__(blank, device, chunk, discount)
        self.size = self._states_used = 0

    def add(self, episode: Transitions) -> None:
        rows, first_state = slice(self.size, self.size + len(episode)), self._states_used
        self.states[first_state : first_state + len(episode.states)] = torch.as_tensor(episode.states)
        added = (first_state + episode.state_index, episode.actions, episode.rewards, episode.masks)
        for column, values in zip((*self.columns, self.episode_ends), (*added, episode.episode_ends), strict=True):
            column[rows] = torch.as_tensor(values)
        if self.first_states is not None:
            self.first_states[rows] = first_state
        self.size, self._states_used = rows.stop, first_state + len(episode.states)
