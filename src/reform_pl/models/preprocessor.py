"""Between the data's own units and the normalised ones that the networks work in."""

from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from reform_pl.data.angles import AngleWrap, unwrapped
from reform_pl.data.batch import Batch
from reform_pl.data.cameras import Parts, image_scale, pack, unpack
from reform_pl.data.returns import logged_returns
from reform_pl.data.schema import Schema, labels
from reform_pl.data.statistics import DatasetStatistics, echoes, parked_scale
from reform_pl.data.transitions import Transitions
from reform_pl.models.features import Contacts, Features
from reform_pl.models.vision.encoder import make_encoder
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import PreprocessorOptions

_VALUE_RANGE = 20  # From the lowest return to the highest, once values are standardised.
_MOST_DAMPING = 4  # Of an echo. A little of it is needed, to tell which way the robot is going.
_FARTHEST = 1e6  # In deviations. A goal may lie anywhere, and its distance must not overflow.


def describe_dataset(data: Transitions) -> dict[str, Any]:
    """What a `Preprocessor` knows of its data beside the scales, as plain values for a checkpoint."""
    known = {"parts": data.cameras and data.cameras.parts, "schema": data.schema, "stats": DatasetStatistics.of(data)}
    return {key: value and asdict(value) for key, value in known.items()} | ({"goals": True} if data.goals else {})


class Preprocessor(nn.Module):
    """The data's feature names, statistics and scales, and any image encoder. The scales start as the identity."""

    observation_shape: tuple[int, ...]
    observation_mean: Tensor
    observation_scale: Tensor
    observation_range: Tensor  # [2, n], where the schema clips any entry.
    action_low: Tensor  # Of an angle, as it is unwrapped.
    action_high: Tensor
    action_bulk: Tensor  # [2, chunk * action_dim]: the median, and the mean distance from it.
    reward_scale: Tensor
    value_shift: Tensor
    frame_reach: Tensor  # How far from the frame's object the data's actions lie, at most.
    image_scale: Tensor  # [channels]: what brings a depth into a picture's range.

    def __init__(
        self,
        options: PreprocessorOptions,
        shape: tuple[int, ...],
        action_dim: int,
        dataset: dict[str, Any] | None = None,
        encoder: Any = None,
    ) -> None:
        """`shape` is an observation's, and `dataset` is from `describe_dataset`. An `encoder` replaces the options'."""
        super().__init__()
        if len(shape) != 1 and (len(shape) != 3 or min(shape[:2]) < 8):
            raise UserError(f"Observations must be vectors, or images of 8 x 8 pixels or more, not {shape}.")
        if options.frame and action_dim != 2:
            raise UserError(f"model.frame needs actions that are a target's x and y, not {action_dim} numbers.")
        parts, schema, stats = ((dataset or {}).get(key) for key in ("parts", "schema", "stats"))
        self.options, self.observation_shape, self.action_dim = options, shape, action_dim
        self.parts, self.schema = parts and Parts(**parts), schema and Schema(**schema)
        self.stats = DatasetStatistics(**stats or {"actions": [[-1] * action_dim, [1] * action_dim], "max_step": []})
        # If so, an observation comes with a goal after it, which is another observation: [..., 2 * n].
        self.takes_goals = bool((dataset or {}).get("goals"))
        self.features = Features(options.angles, options.differences, options.frame, options.points)
        self.encoder: Any = encoder or make_encoder(options, shape, self.parts)

        known = self.schema or Schema({}, {})
        size, quaternions = len(labels(known.observations)), known.quaternions.get("observations", ())
        frames = 1 if parts else shape[-1] // max(1, size)
        self.observation_angles = AngleWrap(known.angles.get("observations", ()), size, frames, quaternions)
        self.clips, ranges = bool(known.clipped), torch.tensor([-torch.inf, torch.inf]).repeat(size, 1)
        for entry, *both in known.clipped:
            ranges[int(entry)] = torch.tensor(both)
        self.register_buffer("observation_range", ranges.T.repeat(1, frames) if self.clips else None, persistent=False)
        self.action_angles = AngleWrap(known.angles.get("actions", ()), action_dim, options.chunk)

        # What the networks are built for: [n], [height, width, channels], or those three and a state vector's size.
        self.encoded_shape = self.features.shape(shape)
        if self.parts:
            self.encoded_shape = (*self.parts.size, sum(self.parts.cameras.values()), self.parts.vector_dim)
        scaled = self.encoded_shape[-1]
        if self.encoder:  # It gives any state as it is, and then features of its own.
            scaled = self.encoder.vector_dim or 0
            self.encoded_shape = (scaled + self.encoder.width,)
        if self.takes_goals:
            self.encoded_shape = (2 * scaled,)
        contacts = (dataset or {}).get("contacts", {})
        self.contacts = Contacts(**contacts) if any(contacts.values()) else None
        if self.contacts:
            self.encoded_shape = (self.encoded_shape[0] + self.contacts.width,)
        self.register_buffer("observation_mean", torch.zeros(scaled))
        self.register_buffer("observation_scale", torch.ones(scaled))
        self.register_buffer("action_low", -torch.ones(options.chunk * action_dim))
        self.register_buffer("action_high", torch.ones(options.chunk * action_dim))
        self.register_buffer("action_bulk", torch.ones(2, options.chunk * action_dim), options.standardize_actions)
        self.register_buffer("reward_scale", torch.ones(()))
        self.register_buffer("value_shift", torch.zeros(()), persistent=options.standardize_values)
        self.register_buffer("frame_reach", torch.ones(()), persistent=bool(options.frame))
        if self.parts and self.parts.depths:
            self.register_buffer("image_scale", torch.ones(sum(self.parts.cameras.values())))

    @classmethod
    def standardizing(cls, data: Transitions, encoder: Any = None, **options: Any) -> Self:
        """For networks that are no agent's."""
        checked = PreprocessorOptions(standardize_observations=True, **options)
        return cls(checked, data.observation_shape, data.action_dim, describe_dataset(data), encoder).fit(data)

    def fit(self, data: Transitions) -> Self:
        options, features, data = self.options, self.features, unwrapped(data)
        bounds = np.array([data.action_low, data.action_high])
        if options.standardize_actions:
            bounds = np.clip([data.actions.min(0), data.actions.max(0)], *bounds)
            spread = abs(data.actions - (median := np.median(data.actions, 0))).mean(0, np.float64)
            self.action_bulk.copy_(torch.as_tensor(np.tile([median, np.where(spread > 0, spread, 1)], options.chunk)))
        self.action_low.copy_(torch.as_tensor(bounds[0]).repeat(options.chunk))
        self.action_high.copy_(torch.as_tensor(bounds[1]).repeat(options.chunk))
        if data.cameras and data.cameras.parts.depths:
            self.image_scale.copy_(torch.as_tensor(image_scale(data.cameras)))
        if features and data.frame_stack > 1:
            raise UserError("model.angles, differences, frame and points cannot be used with env.frame_stack.")
        if features.frame:
            offsets = data.actions - data.states[:, features.frame[:2]][data.state_index]
            self.frame_reach.fill_(np.linalg.norm(offsets, axis=1).max() or 1)
        if options.standardize_observations and data.states.ndim == 2:
            self._fit_observations(data)
        return self.fit_rewards(data)

    def fit_rewards(self, data: Transitions) -> Self:
        options = self.options
        if options.normalize_rewards:
            self.reward_scale.fill_(float(abs(data.rewards).max()) or 1)
        if options.standardize_values:
            returns = logged_returns(data, options.discount)
            if data.goals:  # From a goal that is never reached to one that is already.
                returns = np.array([returns.min(), 0])
            self.value_shift.fill_(returns.mean())
            if np.ptp(returns) > 1e-4 * abs(returns).max():
                self.reward_scale.fill_(np.ptp(returns) / _VALUE_RANGE)
        return self

    def _fit_observations(self, data: Transitions) -> None:
        parked = data.schema.parked if data.schema else []
        if self.clips:
            data = replace(data, states=data.states.clip(*self.observation_range[:, : data.states.shape[1]].numpy()))
        if self.features:
            states = torch.as_tensor(data.states)
            if parked:  # A feature is parked if only parked entries move it.
                still = states[:: 1 + len(states) // 1000].clone()
                still[:, parked] = still[0, parked]
                parked = np.flatnonzero(np.ptp(self.features(still).numpy(), axis=0) == 0).tolist()
            data = replace(data, states=self.features(states).numpy())
        moments = data.observation_moments()
        if self.options.damp_echoes:  # Or a policy learns to go on as it was going, wherever its goal is.
            moments[1][:] /= np.sqrt(1 - echoes(data)).clip(min=1 / _MOST_DAMPING)
        moments[1][parked] = parked_scale(np.ptp(data.states[:, parked], axis=0))
        mean, deviation = (torch.as_tensor(moment).repeat(data.frame_stack) for moment in moments)
        self.observation_mean.copy_(mean)
        # An entry that never varies in the data must not blow up when it does in deployment.
        self.observation_scale.copy_(torch.where(deviation > 1e-6 * (1 + mean.abs()), deviation, 1.0))

    def augmented(self, batch: Batch, rng: Generator) -> Batch:
        return batch.changed(lambda one: self.encoder.augmented(one, rng)) if self.encoder else batch

    def encode_batch(self, batch: Batch, noise: Tensor | None = None) -> Batch:
        """`noise` [batch, *encoded_shape] is added to the observations."""

        def encoded(one: Batch) -> Batch:
            observations = self.encode_observations(one.observations)
            return Batch(
                observations if noise is None else observations + noise,
                self.encode_actions(one.actions, one.observations),
                self.encode_rewards(one.rewards, one.masks),
                one.masks,
                self.encode_observations(one.next_observations),
                None if one.next_actions is None else self.encode_actions(one.next_actions, one.next_observations),
            )

        return batch.changed(encoded)

    def encode_rewards(self, rewards: Tensor, masks: Tensor) -> Tensor:
        """So that values are shifted and scaled."""
        return (rewards - self.value_shift * (1 - self.options.discount * masks)) / self.reward_scale

    def encode_observations(self, observations: Tensor) -> Tensor:
        """With an encoder, they may also be what it has already made of them."""
        if self.action_low.dtype.itemsize < 4:
            raise UserError(
                "This agent has been cast to 16 bits, which have too few digits for its scales and flows. "
                "Load it again, and leave it in float32."
            )
        if self.encoder:
            seen = observations if observations.ndim == 2 else self.encoder(observations)
            vectors, features = seen.split([len(self.observation_mean), self.encoder.width], -1)
            return torch.cat([self._standardised(vectors), features], -1)
        if self.parts:
            vectors, images = unpack(observations, self.parts.vector_dim)
            images = (images * self.image_scale).clamp_max(255) if self.parts.depths else images
            return pack(self._standardised(vectors), images)
        if self.takes_goals:
            both = self._standardised(observations.unflatten(-1, (-1, *self.observation_shape)))
            return self._with_contacts(both.flatten(-2).clamp(-_FARTHEST, _FARTHEST), observations)
        return self._with_contacts(self._standardised(observations), observations)

    def _with_contacts(self, encoded: Tensor, observations: Tensor) -> Tensor:
        """Those of the newest state, and not of a goal."""
        if self.contacts is None:
            return encoded
        states = self.observation_angles.moved(observations[..., : self.observation_shape[0]])
        return torch.cat([encoded, self.contacts(states[..., -states.shape[-1] // self.stats.frame_stack :])], -1)

    def tidied(self, vectors: Tensor) -> Tensor:
        """Still in the data's own units, with angles unwrapped and far values clipped."""
        vectors = self.observation_angles.moved(vectors)
        return vectors.clamp(*self.observation_range) if self.clips else vectors

    def _standardised(self, vectors: Tensor) -> Tensor:
        return (self.features(self.tidied(vectors)) - self.observation_mean) / self.observation_scale

    def decode_observations(self, observations: Tensor) -> Tensor:
        """The inverse, where there are no `features` and no encoder."""
        if self.parts:
            vectors, images = unpack(observations, self.parts.vector_dim)
            vectors = self.observation_angles.restored(self.observation_mean + self.observation_scale * vectors)
            return pack(vectors, images / self.image_scale if self.parts.depths else images)
        states = observations[..., : len(self.observation_mean)]
        return self.observation_angles.restored(self.observation_mean + self.observation_scale * states)

    def encode_actions(self, actions: Tensor, observations: Tensor) -> Tensor:
        """[batch, action_dim] between the bounds -> [-1, 1]. A dimension whose bounds are equal maps to zero.

        Here and in `decode_actions`, `observations` are in the data's own units.
        """
        if self.features.frame:
            return (self.features.into_frame(actions, observations) / self.frame_reach).clamp(-1, 1)
        centre, reach = self._centre_and_reach()
        return (
            (self._companded(self.action_angles.moved(actions)) - centre) / torch.where(reach > 0, reach, 1.0)
        ).clamp(-1, 1)

    def decode_actions(self, actions: Tensor, observations: Tensor) -> Tensor:
        if self.features.frame:
            decoded = self.features.out_of_frame(self.frame_reach * actions, observations)
        else:
            centre, reach = self._centre_and_reach()
            decoded = centre + reach * actions
            if self.options.standardize_actions:
                decoded = self.action_bulk[0] + self.action_bulk[1] * decoded.sinh()
        return self.action_angles.restored(decoded.clamp(self.action_low, self.action_high))

    def decode_values(self, values: Tensor) -> Tensor:
        return self.value_shift + self.reward_scale * values

    def _centre_and_reach(self) -> tuple[Tensor, Tensor]:
        low, high = self._companded(self.action_low), self._companded(self.action_high)
        return (high + low) / 2, (high - low) / 2

    def _companded(self, actions: Tensor) -> Tensor:
        """The usual actions get most of the range, and rare large ones still fit. Small errors in a rate add up."""
        median, spread = self.action_bulk
        return ((actions - median) / spread).asinh() if self.options.standardize_actions else actions
