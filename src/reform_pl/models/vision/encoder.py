"""The stage that turns each camera's frames into keypoints, and the choice of it by `model.vision`."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from reform_pl.data.angles import unwrapped
from reform_pl.data.batch import Batch
from reform_pl.data.cameras import Parts, image_scale, unpack
from reform_pl.data.transitions import Transitions
from reform_pl.models.stage import Stage, StageLosses
from reform_pl.models.vision.auxiliary import AuxiliaryLosses, Futures
from reform_pl.models.vision.keypoints import Keypoints, exposed
from reform_pl.models.vision.pretrained import Backbone, describe
from reform_pl.models.vision.settings import VISION
from reform_pl.models.vision.tracking import View
from reform_pl.storage.files import array_anywhere
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import IMPALA, KEYPOINTS, Description, PreprocessorOptions
from reform_pl.utils.streams import StepStream, seeded_weights
from reform_pl.utils.threads import torch_threads

log = logging.getLogger(__name__)

# For some rows of a log's states, each camera's input to its keypoints.
Maps = Callable[[Tensor], Sequence[Tensor]]


class Encoder(Stage):
    name, updates_a_round, weight_decay, is_small = "vision", 25, 0.01, False
    image_scale: Tensor  # [channels]: what brings a depth into a picture's range
    mean: Tensor  # [cameras, points, 2]
    deviation: Tensor
    cameras: Any  # Of `Keypoints`.

    def __init__(
        self,
        channels: list[int],
        vector_dim: int | None,
        updates: int,
        nudge: float,
        pretrained: tuple[str, Description] | None,
    ) -> None:
        """`channels` are by camera, a lone image has no `vector_dim`, and `nudge` is in sides of the picture."""
        super().__init__()
        self.channels, self.vector_dim, self.rounds = channels, vector_dim, -(-updates // self.updates_a_round)
        self.width, self._source = len(channels) * VISION.points * 2, pretrained[0] if pretrained else ""
        self.nudge = nudge
        self.backbone = Backbone(pretrained[1]) if pretrained else None
        self.cameras = nn.ModuleList(
            Keypoints(self.backbone.channels if self.backbone else count, not self.backbone) for count in channels
        )
        self.register_buffer("image_scale", torch.ones(sum(channels)))
        self.register_buffer("mean", torch.zeros(len(channels), VISION.points, 2))
        self.register_buffer("deviation", torch.ones(len(channels), VISION.points, 2))
        self.requires_grad_(False)

    def forward(self, observations: Tensor) -> Tensor:
        """[batch, *observation_shape] -> [batch, vector_dim + width]: the state as it is, then the keypoints."""
        vectors, images = self.split(observations)
        return torch.cat([vectors, self._standardised(self.keypoints(images))], -1)

    def split(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        if self.vector_dim is None:
            return observations.flatten(1)[:, :0], observations
        return unpack(observations, self.vector_dim)

    def keypoints(self, images: Tensor) -> Tensor:
        """[batch, height, width, channels of all cameras] -> x and y from -1 to 1 [batch, cameras, points, 2]"""
        views = zip(self.cameras, self.views(images), strict=True)
        return torch.stack([camera.points(self._map(frames)) for camera, frames in views], 1)

    def views(self, images: Tensor) -> tuple[Tensor, ...]:
        """Each camera's frames, from 0 to 255."""
        return (images.to(self.image_scale) * self.image_scale).clamp_max(255).split(self.channels, -1)

    def view_of(self, data: Transitions, camera: int) -> View:
        rows, scale = torch.as_tensor(data.state_index), self.image_scale.cpu().split(self.channels)[camera]
        return lambda steps: (scale * _frames(data, rows[steps]).split(self.channels, -1)[camera]).clamp_max(255)

    def applied(self, data: Transitions) -> Transitions:
        """With vectors for observations."""
        rows = torch.as_tensor(np.union1d(data.state_index, data.state_index + 1))
        states = np.zeros((len(data.states), (self.vector_dim or 0) + self.width), np.float32)
        states[:, : -self.width] = data.states if data.cameras else 0
        with torch.no_grad(), torch_threads(1), progress_bar("Seeing", len(rows), "frame", leave=False, delay=2) as bar:
            for some in rows.split(VISION.at_once):
                points = self.keypoints(_frames(data, some))
                states[some.numpy(), -self.width :] = self._standardised(points).numpy(force=True)
                bar.update(len(some))
        return replace(data, states=states, cameras=None)

    def augmented(self, batch: Batch, rng: Generator) -> Batch:
        """As if each camera had been nudged, so that the policy goes by where things are beside one another."""
        change = self._nudge(len(batch.actions), rng).to(self.deviation) / self.deviation
        change = functional.pad(change.flatten(1), (self.vector_dim or 0, 0))
        return batch._replace(
            observations=batch.observations + change, next_observations=batch.next_observations + change
        )

    def prepare(self, data: Transitions, validation: Transitions | None, seed: int) -> StageLosses:
        data, stream = unwrapped(data), StepStream(seed, "encoder's batches", torch.device("cpu"))
        if data.cameras:
            self.image_scale.copy_(torch.as_tensor(image_scale(data.cameras)))
        rows = torch.as_tensor(data.state_index)
        views = [self.view_of(data, camera) for camera in range(len(self.cameras))]
        with seeded_weights(seed, "encoder's lessons"):
            self.auxiliary = AuxiliaryLosses(data, views, _sampled_steps(data), stream.at(-1))
        cached = self._cached_maps(data) if self.backbone else None
        least, full = VISION.batch
        batch = max(least, min(full, full * VISION.image_size**2 // math.prod(data.observation_shape[:2])))

        def losses(number: int) -> Iterator[Tensor]:
            rng = stream.at(number)
            for steps in torch.randint(len(data), (self.updates_a_round, batch), generator=rng):
                frames = self.views(_frames(data, rows[steps]))
                maps, shift = self.placed((cached(rows[steps]), torch.zeros(2)) if cached else _disturbed(frames, rng))
                heatmaps = [camera(own) for camera, own in zip(self.cameras, maps, strict=True)]
                yield self.auxiliary(steps, frames, heatmaps, shift, self.placed(self._nudge(batch, rng)), rng)

        def errors() -> dict[str, float]:
            sets = {"error": data} | ({"held_out_error": unwrapped(validation)} if validation else {})
            return {name: self._error(one, stream.at(-2)) for name, one in sets.items()}

        return StageLosses(losses, errors)

    def rate(self, done: float) -> float:
        return VISION.lr * (1 - done)

    def finish(self, data: Transitions) -> None:
        for camera, places in zip(self.cameras, self.auxiliary.tracks, strict=True):
            camera.is_tracking.copy_(torch.arange(VISION.points) >= VISION.points - places.shape[1])
        del self.auxiliary
        rows = torch.as_tensor(data.state_index)[_sampled_steps(data)]
        points = torch.cat([self.keypoints(_frames(data, some)) for some in rows.split(VISION.at_once)])
        self.mean.copy_(points.mean(0))
        self.deviation.copy_(points.std(0, correction=0).clamp_min(VISION.least_deviation))

    def _map(self, frames: Tensor) -> Tensor:
        return self.backbone(frames) if self.backbone else exposed(frames)

    def _standardised(self, points: Tensor) -> Tensor:
        return ((points - self.mean) / self.deviation).flatten(1)

    def _nudge(self, size: int, rng: Generator) -> Tensor:
        """[size, cameras, points, 2]"""
        noise = torch.randn(size, len(self.cameras), 1 + VISION.points, 2, generator=rng, device=rng.device)
        return 2 * self.nudge * noise[:, :, :1] + VISION.jitter * noise[:, :, 1:]

    @torch.no_grad()
    def _cached_maps(self, data: Transitions) -> Maps:
        """The pretrained model looks at each frame once."""
        assert self.backbone
        self.backbone.take_weights(self._source)
        rows, maps = torch.as_tensor(np.unique(data.state_index)), None
        with progress_bar("Seeing", len(rows), "frame", leave=False) as bar:
            for places in torch.arange(len(rows)).split(VISION.at_once):
                found = torch.stack(list(map(self.backbone, self.views(_frames(data, rows[places])))), 1)
                maps = array_anywhere((len(rows), *found.shape[1:]), np.float16) if maps is None else maps
                maps[places.numpy()] = found.numpy(force=True)
                bar.update(len(places))
        assert maps is not None
        return lambda wanted: torch.as_tensor(maps[torch.searchsorted(rows, wanted).numpy()]).float().unbind(1)

    def _error(self, data: Transitions, rng: Generator) -> float:
        steps = torch.randint(len(data), (VISION.at_once,), generator=rng)
        points = self.keypoints(_frames(data, torch.as_tensor(data.state_index)[steps]))
        return float(self.auxiliary.prediction(points, *Futures(data)(steps)))


def _disturbed(views: Sequence[Tensor], rng: Generator) -> tuple[list[Tensor], Tensor]:
    """The networks' inputs for frames that are shifted, grainy, and brighter or darker; and that shift [2]."""
    size, height, width, _ = views[0].shape
    right, down = torch.randint(-VISION.shift_pixels, VISION.shift_pixels + 1, (2,), generator=rng).tolist()
    maps = []
    for frames in views:
        gain = 1 + VISION.gain * (2 * torch.rand(size, 1, 1, 1, generator=rng).to(frames) - 1)
        frames = (gain * frames + VISION.grain * torch.randn(frames.shape[1:], generator=rng).to(frames)).clamp(0, 255)
        maps.append(functional.pad(exposed(frames), (right, -right, down, -down), mode="replicate"))
    return maps, 2 * torch.tensor([right / width, down / height])


def _frames(data: Transitions, rows: Tensor) -> Tensor:
    """[count] of the states -> [count, height, width, channels of all cameras]"""
    chosen = rows.numpy()
    return torch.as_tensor(data.cameras.frames[data.cameras.index[chosen]] if data.cameras else data.states[chosen])


def _sampled_steps(data: Transitions) -> Tensor:
    return torch.arange(0, len(data), 1 + len(data) // VISION.sampled)


def choose_vision(data: Transitions) -> str:
    if not data.has_images or data.frame_stack > 1:
        return IMPALA
    log.info("The cameras are seen through keypoints that are learned from this log: model.vision=keypoints.")
    return KEYPOINTS


def backbone_for(data: Transitions, options: dict[str, Any]) -> dict[str, Any]:
    """The option that describes a pretrained model, if `options` name one and lack it."""
    if (vision := options.get("vision", IMPALA)) == IMPALA or not data.has_images:
        return {}
    if data.frame_stack > 1:
        raise UserError(f"model.vision={vision} sees single frames. Give env.frame_stack=1, or model.vision=impala.")
    return {} if vision == KEYPOINTS or options.get("backbone") else {"backbone": describe(vision).model_dump()}


def make_encoder(options: PreprocessorOptions, shape: tuple[int, ...], parts: Parts | None) -> Encoder | None:
    """With `impala` there is none, since each network has its own."""
    if options.vision == IMPALA or len(shape) == 1:
        return None
    channels = list(parts.cameras.values()) if parts else [shape[2]]
    if options.backbone and not set(channels) <= {1, 3}:
        raise UserError(f"model.vision={options.vision} takes grey or RGB images, not {max(channels)} channels.")
    vector_dim = parts.vector_dim if parts else None
    pretrained = (options.vision, options.backbone) if options.backbone else None
    with seeded_weights(options.seed, "encoder"):
        return Encoder(channels, vector_dim, options.vision_steps, options.camera_nudge, pretrained)
