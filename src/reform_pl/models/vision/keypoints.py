"""From one camera's frames to points in them, by a spatial softmax (Levine et al., 2016)."""

import torch
from torch import Tensor, nn

from reform_pl.models.vision.settings import VISION


class Keypoints(nn.Module):
    """Each point is the centre of what a small convolutional network responds to, so it moves with the thing."""

    is_tracking: Tensor  # [points], bool: those that follow one thing

    def __init__(self, channels: int, of_pixels: bool) -> None:
        """It reads frames, or else a pretrained model's maps of them."""
        super().__init__()
        layers = [nn.Conv2d(channels, VISION.width, 1)]
        if of_pixels:
            layers = [nn.Conv2d(channels, 16, 4, 2, 1), nn.Conv2d(16, VISION.width, 3, 2, 1)]
            layers += [nn.Conv2d(VISION.width, VISION.width, 3, 1, 1)]
        self.hidden = nn.ModuleList(layers)
        self.responses = nn.Conv2d(VISION.width, VISION.points, 3, 1, 1)
        self.register_buffer("is_tracking", torch.zeros(VISION.points, dtype=torch.bool))
        for layer in layers:
            nn.init.kaiming_normal_(layer.weight)

    def forward(self, maps: Tensor) -> Tensor:
        """[batch, channels, height, width] -> each point's logit for each cell [batch, points, fewer, fewer]"""
        for layer in self.hidden:
            maps = layer(maps).relu()
        return self.responses(maps)

    def points(self, maps: Tensor) -> Tensor:
        """[batch, points, 2]. One that follows a thing keeps to its peak, or a faint look-alike would pull it far."""
        logits = self(maps)
        rows, columns = _off_peak(logits.amax(3)), _off_peak(logits.amax(2))
        is_far = (rows[..., None] | columns[..., None, :]) & self.is_tracking[:, None, None]
        return moments(logits.masked_fill(is_far, -torch.inf))[0]


def _off_peak(logits: Tensor) -> Tensor:
    return (
        torch.arange(logits.shape[-1], device=logits.device) - logits.argmax(-1, keepdim=True)
    ).abs() > VISION.around_peak


def moments(heatmaps: Tensor) -> tuple[Tensor, Tensor]:
    """What `Keypoints` gives -> x and y from -1 to 1 [batch, points, 2], and their variance [batch, points]."""
    places, weights = pixel_centres(*heatmaps.shape[2:]).to(heatmaps), heatmaps.flatten(2).softmax(-1)
    points = weights @ places
    return points, weights @ places.square().sum(-1) - points.square().sum(-1)


def pixel_centres(height: int, width: int) -> Tensor:
    """[height * width, 2]: x and y, where the picture's edges are -1 and 1."""
    ys, xs = torch.meshgrid(*((2 * torch.arange(side) + 1) / side - 1 for side in (height, width)), indexing="ij")
    return torch.stack([xs, ys], -1).flatten(0, 1)


def exposed(frames: Tensor) -> Tensor:
    """[batch, height, width, channels] -> [batch, channels, height, width] around 0, whatever the room's brightness."""
    return (2 * frames / (1 + frames.mean((1, 2, 3), keepdim=True)) - 2).permute(0, 3, 1, 2)
