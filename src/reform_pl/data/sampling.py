"""Drawing batches by index from tensors, with no Python for each sample."""

import torch
from torch import Generator, Tensor

from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions

SHIFT_PROBABILITY = 0.5
SHIFT_PIXELS = 3
# The rest of the device's free memory is left to the networks.
_DEVICE_SHARE = 0.5


class Sampler:
    """On the CPU the tensors share the arrays' memory. States too large for a GPU stay on the host."""

    def __init__(self, data: Transitions, device: torch.device) -> None:
        self.states = torch.as_tensor(data.states, device=device if _fits(data.states.nbytes, device) else "cpu")
        self.columns = [
            torch.as_tensor(column, device=device)
            for column in (data.state_index, data.actions, data.rewards, data.masks)
        ]
        self.has_images = data.has_images
        self.first_states = torch.as_tensor(data.first_states(), device=device) if data.frame_stack > 1 else None
        # The frames of an observation and of the next one, relative to the step's own.
        self.offsets = torch.arange(1 - data.frame_stack, 2, device=device)[:, None]

    def sample(self, size: int, rng: Generator, *, augment: bool = False) -> Batch:
        rows = torch.randint(len(self.columns[0]), (size,), generator=rng, device=rng.device)
        return self.gather(rows, shift_with=rng if augment and self.has_images else None)

    def gather(self, rows: Tensor, shift_with: Generator | None = None) -> Batch:
        state, actions, rewards, masks = (column.index_select(0, rows) for column in self.columns)
        wanted = state + self.offsets
        if self.first_states is not None:
            wanted = wanted.maximum(self.first_states[rows])
        frames = self.states.index_select(0, wanted.flatten().to(self.states.device)).to(rows.device)
        frames = frames.unflatten(0, wanted.shape)
        if shift_with is not None:
            frames = random_shift(frames, shift_with)
        parts = frames.unbind()
        return Batch(torch.cat(parts[:-1], dim=-1), actions, rewards, masks, torch.cat(parts[1:], dim=-1))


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
        return size <= _DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        return size <= _DEVICE_SHARE * torch.mps.recommended_max_memory()
    return True
