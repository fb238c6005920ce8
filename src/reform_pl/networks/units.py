"""Between the data's own units and the ones that the networks work in."""

from typing import Annotated, Any

import torch
from torch import Tensor, nn

from reform_pl.networks.features import FeatureOptions, Features
from reform_pl.networks.parts import Parts, pack, unpack
from reform_pl.networks.seams import Seams
from reform_pl.support.validation import ADDED


class UnitOptions(FeatureOptions):
    standardize_observations: bool = False
    normalize_rewards: bool = False
    standardize_values: Annotated[bool, ADDED] = False


class Units(nn.Module):
    """Shifts and scales, kept as buffers so that they travel in every checkpoint. They start as the identity."""

    observation_mean: Tensor
    observation_scale: Tensor
    action_low: Tensor  # Of an angle, with its seam moved.
    action_high: Tensor
    reward_scale: Tensor
    value_shift: Tensor
    frame_reach: Tensor  # How far from the frame's object the data's actions lie, at most.
    image_scale: Tensor  # [channels]: what brings a depth into a picture's range.

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        action_dim: int,
        shifts_values: bool = False,
        features: Features | None = None,
        parts: Parts | None = None,
        seams: tuple[Seams, Seams] | None = None,
        encoder: Any = None,
    ) -> None:
        """An `encoder` makes images into a vector: any state as it is, and then `encoder.width` features of its own."""
        super().__init__()
        self.observation_shape, self.features = observation_shape, features or Features()
        self.parts, self.encoder = parts, encoder
        self.observation_seams, self.action_seams = seams or (Seams((), 0, 1), Seams((), 0, 1))
        # What the networks are built for: [n], [height, width, channels], or those three and a state vector's size.
        self.encoded_shape = self.features.shape(observation_shape)
        if parts:
            self.encoded_shape = (*parts.size, sum(parts.cameras.values()), parts.vector_dim)
        scaled = self.encoded_shape[-1]
        if encoder:
            scaled = encoder.vector_dim or 0
            self.encoded_shape = (scaled + encoder.width,)
        self.register_buffer("observation_mean", torch.zeros(scaled))
        self.register_buffer("observation_scale", torch.ones(scaled))
        self.register_buffer("action_low", -torch.ones(action_dim))
        self.register_buffer("action_high", torch.ones(action_dim))
        self.register_buffer("reward_scale", torch.ones(()))
        self.register_buffer("value_shift", torch.zeros(()), persistent=shifts_values)
        self.register_buffer("frame_reach", torch.ones(()), persistent=bool(self.features.frame))
        if parts and parts.depths:
            self.register_buffer("image_scale", torch.ones(sum(parts.cameras.values())))

    def encode_observations(self, observations: Tensor) -> Tensor:
        """With an encoder, they may also be what it has already made of them."""
        if self.encoder:
            seen = observations if observations.ndim == 2 else self.encoder(observations)
            vectors, features = seen.split([len(self.observation_mean), self.encoder.width], -1)
            return torch.cat([self._standardised(vectors), features], -1)
        if self.parts:
            vectors, images = unpack(observations, self.parts.vector_dim)
            images = (images * self.image_scale).clamp_max(255) if self.parts.depths else images
            return pack(self._standardised(vectors), images)
        return self._standardised(observations)

    def _standardised(self, vectors: Tensor) -> Tensor:
        return (self.features(self.observation_seams.moved(vectors)) - self.observation_mean) / self.observation_scale

    def decode_observations(self, observations: Tensor) -> Tensor:
        """The inverse, where there are no `features` and no encoder."""
        if self.parts:
            vectors, images = unpack(observations, self.parts.vector_dim)
            vectors = self.observation_seams.restored(self.observation_mean + self.observation_scale * vectors)
            return pack(vectors, images / self.image_scale if self.parts.depths else images)
        return self.observation_seams.restored(self.observation_mean + self.observation_scale * observations)

    def encode_actions(self, actions: Tensor, observations: Tensor) -> Tensor:
        """[batch, action_dim] between the bounds -> [-1, 1]. A dimension whose bounds are equal maps to zero.

        Here and in `decode_actions`, `observations` are in the data's own units.
        """
        if self.features.frame:
            return (self.features.into_frame(actions, observations) / self.frame_reach).clamp(-1, 1)
        centre, reach = self._centre_and_reach()
        return ((self.action_seams.moved(actions) - centre) / torch.where(reach > 0, reach, 1.0)).clamp(-1, 1)

    def decode_actions(self, actions: Tensor, observations: Tensor) -> Tensor:
        if self.features.frame:
            decoded = self.features.out_of_frame(self.frame_reach * actions, observations)
        else:
            centre, reach = self._centre_and_reach()
            decoded = centre + reach * actions
        return self.action_seams.restored(decoded.clamp(self.action_low, self.action_high))

    def encode_rewards(self, rewards: Tensor, onward: Tensor) -> Tensor:
        """The rewards [batch] under which values come out shifted and scaled. `onward` is discount * mask."""
        return (rewards - self.value_shift * (1 - onward)) / self.reward_scale

    def decode_values(self, values: Tensor) -> Tensor:
        return self.value_shift + self.reward_scale * values

    def _centre_and_reach(self) -> tuple[Tensor, Tensor]:
        return (self.action_high + self.action_low) / 2, (self.action_high - self.action_low) / 2
