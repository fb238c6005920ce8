"""Drawing batches by index from tensors, with no Python for each sample."""

from dataclasses import replace

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Generator, Tensor

from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.data.cameras import pack
from reform_pl.data.hindsight import Hindsight
from reform_pl.data.transitions import Transitions

SHIFT_PROBABILITY = 0.5
SHIFT_PIXELS = 3
# The rest of the device's free memory is left to the networks.
_DEVICE_FRACTION = 0.5
# Weights become whole numbers of tickets, up to this many: float32 could not add up millions of them.
_MOST_TICKETS = 1024


class Sampler:
    """On the CPU the tensors share the arrays' memory. States too large for a GPU stay on the host.

    With chunks or n-step returns, a row stands for several steps from it on: see `_windows`.
    """

    def __init__(self, data: Transitions, device: torch.device, spec: BatchSpec = BatchSpec()) -> None:  # noqa: B008
        self.states = torch.as_tensor(data.states, device=device if _fits(data.states.nbytes, device) else "cpu")
        self.columns = [
            torch.as_tensor(column, device=device)
            for column in (data.state_index, data.actions, data.rewards, data.masks)
        ]
        self.cameras = None
        if data.cameras:
            place = device if _fits(data.cameras.frames.nbytes, device) else "cpu"
            self.cameras = [torch.as_tensor(array, device=place) for array in (data.cameras.frames, data.cameras.index)]
        self.size, self.has_images = len(data), data.has_images
        self.first_states = torch.as_tensor(data.first_states(), device=device) if data.frame_stack > 1 else None
        self.frame_offsets = torch.arange(1 - data.frame_stack, 1, device=device)[:, None]
        self.chunk, self.steps, self.discount = spec.chunk, spec.steps, spec.discount
        self.gives_next_actions = spec.uses_next_actions
        self.hindsight = Hindsight(data, self.states, device, spec) if data.goals else None
        self.episode_ends = torch.as_tensor(data.episode_ends, device=device)
        self._tickets_up_to, self._tickets = None, 0
        if data.weights is not None:
            tickets = torch.as_tensor(_MOST_TICKETS * data.weights / data.weights.max()).ceil().long()
            self._tickets_up_to, self._tickets = tickets.cumsum(0).to(device), int(tickets.sum())

    def share_with(self, other: "Sampler") -> None:
        """Hold once what both have. The tasks of a dataset differ only in rewards and masks."""

        def shared(ours: Tensor, theirs: Tensor) -> Tensor:
            return theirs if ours.device == theirs.device and torch.equal(ours, theirs) else ours

        self.states, self.columns = shared(self.states, other.states), list(map(shared, self.columns, other.columns))
        if self.hindsight:
            self.hindsight.states = self.states

    def draw_rows(self, size: int, rng: Generator) -> Tensor:
        rows = torch.randint(self._tickets or self.size, (size,), generator=rng, device=rng.device)
        return rows if self._tickets_up_to is None else torch.searchsorted(self._tickets_up_to, rows, right=True)

    def sample(self, size: int, rng: Generator, *, augment: bool = False) -> Batch:
        rows = self.draw_rows(size, rng)
        batch = self.gather(rows, shift_with=rng if augment and self.has_images else None)
        return self.hindsight.relabelled(batch, rows, rng) if self.hindsight else batch

    def gather(self, rows: Tensor, shift_with: Generator | None = None) -> Batch:
        batch = self._transitions(rows, shift_with)
        if not self.gives_next_actions:
            return batch
        # Never from another episode: past its end the last action repeats, as in a chunk.
        following = self.columns[1][self._rows_from(rows, self.steps + self.chunk)[0][:, self.steps :]]
        return batch._replace(next_actions=following.flatten(1))

    def _rows_from(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """[batch, count]: consecutive rows, which stop at an episode's last, and whether each is in the episode."""
        offsets = torch.arange(count, device=rows.device)
        ends = _rows_of(self.episode_ends, (rows[:, None] + offsets).clamp_max(len(self.episode_ends) - 1)).long()
        inside = ends.cumsum(1) == ends  # No end before this step.
        return rows[:, None] + offsets.minimum(inside.sum(1, keepdim=True) - 1), inside

    def _transitions(self, rows: Tensor, shift_with: Generator | None) -> Batch:
        state, actions, rewards, masks = (column.index_select(0, rows) for column in self.columns)
        last_state = state
        if max(self.chunk, self.steps) > 1:
            last_state, actions, rewards, masks = self._windows(rows)
        wanted = torch.cat([state + self.frame_offsets, last_state + 1 + self.frame_offsets])
        if self.first_states is not None:
            wanted = wanted.maximum(self.first_states[rows])
        frames = self.states.index_select(0, wanted.flatten().to(self.states.device)).to(rows.device)
        frames = frames.unflatten(0, wanted.shape)
        if self.cameras:
            images, index = self.cameras
            images = images[index[wanted.to(index.device)]].to(rows.device)
            images = images if shift_with is None else random_shift(images, shift_with)
            return Batch(pack(frames[0], images[0]), actions, rewards, masks, pack(frames[1], images[1]))
        if shift_with is not None:
            frames = random_shift(frames, shift_with)
        now, later = (torch.cat(stack.unbind(), dim=-1) for stack in frames.chunk(2))
        return Batch(now, actions, rewards, masks, later)

    def _windows(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For the `steps` from each row: the last one's state, a chunk of actions as one vector, their discounted
        reward, and a mask that also carries all but one of their discounts, so that the one-step target still holds.

        At an episode's end the window is cut short, and its last action repeats.
        """
        window, inside = self._rows_from(rows, max(self.chunk, self.steps))
        actions = _rows_of(self.columns[1], window[:, : self.chunk])
        state, rewards, masks = (_rows_of(self.columns[column], window[:, : self.steps]) for column in (0, 2, 3))
        offsets, inside = torch.arange(self.steps, device=rows.device), inside[:, : self.steps]
        last = inside.sum(1, keepdim=True) - 1
        alive_after = masks.cumprod(1)
        alive_before = torch.cat([torch.ones_like(masks[:, :1]), alive_after[:, :-1]], dim=1)
        reward = (rewards * inside * alive_before * self.discount**offsets).sum(1)
        return state[:, -1], actions.flatten(1), reward, alive_after[:, -1] * self.discount ** last[:, 0]


def _rows_of(column: Tensor, rows: Tensor) -> Tensor:
    """column[rows], several times as fast."""
    return column.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def random_shift(frames: Tensor, rng: Generator) -> Tensor:
    """Shift half of all batches [frames, batch, height, width, channels], repeating edge pixels.

    Each sample has its own shift, which all its frames share.
    """
    _, size, height, width, _ = frames.shape
    device = frames.device
    shifts = torch.randint(-SHIFT_PIXELS, SHIFT_PIXELS + 1, (2, size, 1), generator=rng, device=device)
    shifts = shifts * (torch.rand((), generator=rng, device=device) < SHIFT_PROBABILITY)
    ys = (torch.arange(height, device=device) + shifts[0]).clamp(0, height - 1)
    xs = (torch.arange(width, device=device) + shifts[1]).clamp(0, width - 1)
    return frames[:, torch.arange(size, device=device)[:, None, None], ys[:, :, None], xs[:, None, :]]


def _fits(size: int, device: torch.device) -> bool:
    if device.type == "cuda":
        return size <= _DEVICE_FRACTION * torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        return size <= _DEVICE_FRACTION * torch.mps.recommended_max_memory()
    return True


class Buffer(Sampler):
    """A sampler of the episodes that have been added so far. Its tensors are made once, for `capacity` steps."""

    def __init__(self, like: Transitions, capacity: int, device: torch.device, spec: BatchSpec) -> None:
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
        super().__init__(blank, device, spec)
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
        """A fraction `focus` of the steps is drawn in proportion to their weights or `progress`, once any has some."""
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
