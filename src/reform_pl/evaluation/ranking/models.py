"""An ensemble that predicts what a step does: the next observation, the reward, and whether the episode ends."""

from dataclasses import asdict
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from reform_pl.data.batch import Batch
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.models.features import Features
from reform_pl.models.mlp import MLP
from reform_pl.models.preprocessor import Preprocessor

MEMBERS = 3
_DYNAMICS_DIMS = (192, 192, 192)
_OUTCOME_DIMS = (96, 96)
_MOST_ROWS = 200_000
# In deviations. Beyond it an error counts in proportion, so that a rare bump does not drown the usual motion.
_QUADRATIC_UP_TO = 0.1


class Prediction(NamedTuple):
    next_observations: Tensor  # [members, batch, n]
    rewards: Tensor  # [members, batch]
    masks: Tensor  # [members, batch]: the chance that the episode goes on.
    disagreement: Tensor  # [batch]: of the members' next observations, in deviations of a logged step.


class Models(nn.Module):
    """Everything comes and goes in the data's own units, and nothing leaves the range that the data has."""

    change_scale: Tensor
    observation_range: Tensor
    reward_range: Tensor
    can_end: Tensor

    def __init__(self, preprocessor: Preprocessor) -> None:
        super().__init__()
        self.preprocessor, self.features = preprocessor, preprocessor.features
        (size,), inputs = preprocessor.observation_shape, (preprocessor.encoded_shape, len(preprocessor.action_low))
        self.dynamics = MLP(*inputs, _DYNAMICS_DIMS, size, ensemble=(MEMBERS,))
        self.outcome = MLP(*inputs, _OUTCOME_DIMS, 2, ensemble=(MEMBERS,))
        self.register_buffer("change_scale", torch.ones(size))
        self.register_buffer("observation_range", torch.zeros(2, size))
        self.register_buffer("reward_range", torch.zeros(2))
        self.register_buffer("can_end", torch.zeros((), dtype=torch.bool))

    @classmethod
    def for_data(cls, data: Transitions, features: Features) -> Self:
        """Untrained, with the data's scales."""
        models = cls(Preprocessor.standardizing(data, **asdict(features)))
        rows = Sampler(data, torch.device("cpu")).gather(torch.arange(0, len(data), 1 + len(data) // _MOST_ROWS))
        deviation = features.change(rows.observations, rows.next_observations).std(0)
        models.change_scale = torch.where(deviation > 1e-6 * rows.observations.abs().mean(0), deviation, 1.0)
        models.observation_range = torch.stack(torch.cat([rows.observations, rows.next_observations]).aminmax(dim=0))
        models.reward_range = torch.stack(torch.as_tensor(data.rewards).aminmax())
        models.can_end = torch.tensor(not data.masks.all())
        return models

    def loss(self, batch: Batch) -> Tensor:
        change, reward, ending = self._outputs(batch.observations, batch.actions)
        logged_change = self.features.change(batch.observations, batch.next_observations) / self.change_scale
        low, high = self.reward_range
        logged_reward = (batch.rewards - low) / (high - low).clamp_min(1e-12)
        return (
            functional.smooth_l1_loss(change, logged_change.expand_as(change), beta=_QUADRATIC_UP_TO)
            + functional.mse_loss(reward, logged_reward.expand_as(reward))
            + functional.binary_cross_entropy_with_logits(ending, (1 - batch.masks).expand_as(ending)) * self.can_end
        )

    def forward(self, observations: Tensor, actions: Tensor) -> Prediction:
        """observations [batch, n] and actions [batch, action_dim]"""
        change, reward, ending = self._outputs(observations, actions)
        following = self.features.changed(observations.expand_as(change), self.change_scale * change)
        return Prediction(
            self.features.wrapped(following, self.observation_range.mean(0)).clamp(*self.observation_range),
            self.reward_range[0].lerp(self.reward_range[1], reward.clamp(0, 1)),
            1 - ending.sigmoid() * self.can_end,
            change.var(0).mean(-1).sqrt(),
        )

    def _outputs(self, observations: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        inputs = (
            self.preprocessor.encode_observations(observations),
            self.preprocessor.encode_actions(actions, observations),
        )
        return self.dynamics(*inputs), *self.outcome(*inputs).unbind(-1)
