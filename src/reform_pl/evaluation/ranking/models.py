"""An ensemble of dynamics models, fitted to a log, and the episodes that policies play in it."""

import hashlib
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from reform_pl.agents import Agent
from reform_pl.agents.optimizer import FlatAdam, Group
from reform_pl.data.batch import Batch
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.evaluation.rollouts import Chunks
from reform_pl.models import MLP, Preprocessor, on_kernel
from reform_pl.models.features import Features
from reform_pl.storage.checkpoints import read_tensors, write_tensors
from reform_pl.storage.files import cache_dir
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.streams import StepStream, seeded_weights

log = logging.getLogger(__name__)

MEMBERS = 3
_DYNAMICS_DIMS = (192, 192, 192)
_OUTCOME_DIMS = (96, 96)
_MOST_ROWS = 200_000
# In deviations. Beyond it an error counts in proportion, so that a rare bump does not drown the usual motion.
_QUADRATIC_UP_TO = 0.1
# Part of the file's name. Raise it whenever the models or their training change, and they are fitted again.
_RECIPE = 2
_BATCH_SIZE = 256
_LR = 3e-3
_MOST_STEPS = 15_000
_MOST_PASSES = 100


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


def default_steps(data: Transitions) -> int:
    return min(_MOST_STEPS, _MOST_PASSES * len(data) // _BATCH_SIZE)


def fitted_models(data: Transitions, features: Features, steps: int, seed: int) -> Models:
    with seeded_weights(seed, "model weights"):
        models = Models.for_data(data, features)
    described = repr((_RECIPE, data.checksum(), data.frame_stack, features, steps, seed))
    path = cache_dir() / "models" / f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.pt"
    with suppress(UserError):  # Missing or damaged.
        models.load_state_dict(read_tensors(path, "")["state_dict"])
        log.info("Using the models in %s.", path)
        return models.requires_grad_(False)
    _fit(models, data, steps, torch.Generator().manual_seed(derive_seed(seed, "model batches")))
    write_tensors(path, {"state_dict": models.state_dict()})
    log.info("The models are kept in %s.", path)
    return models.requires_grad_(False)


def _fit(models: Models, data: Transitions, steps: int, rng: torch.Generator) -> None:
    sampler = Sampler(data, torch.device("cpu"))
    optimizer = FlatAdam([Group(list(models.parameters()), _LR)], max_grad_norm=1.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with on_kernel(), progress_bar("Fitting the models", steps, "update") as bar:
        for _ in range(steps):
            optimizer.zero_grad()
            models.loss(sampler.sample(_BATCH_SIZE, rng)).backward()
            optimizer.step()
            schedule.step()
            bar.update()


class Outcomes(NamedTuple):
    returns: np.ndarray  # [episodes]
    left_support: np.ndarray  # [episodes], bool


@dataclass(frozen=True)
class ModelRollouts:
    """The same trial for every policy: the same starts, the same member for each start, and the same noise."""

    models: Models
    starts: Tensor  # [episodes, n]
    horizon: int
    most_disagreement: float
    seed: int

    def worst_return(self, steps: int) -> float:
        """With this many steps to go. Where all rewards are gains, the worst is an end at once."""
        worst = float(self.models.reward_range[0])
        return worst if worst > 0 and self.models.can_end else worst * steps

    def forfeit(self) -> Outcomes:
        return Outcomes(np.full(len(self.starts), self.worst_return(self.horizon)), np.ones(len(self.starts), bool))

    @torch.no_grad()
    def play(self, agent: Agent) -> Outcomes:
        episodes, noise = len(self.starts), StepStream(self.seed, "imagined noise", torch.device("cpu"))
        returns, left_support = torch.zeros(episodes, dtype=torch.float64), torch.zeros(episodes, dtype=torch.bool)
        playing, observations = torch.arange(episodes), self.starts
        chunks = Chunks(episodes, agent.options.played, agent.preprocessor.action_dim)

        def ask(_: np.ndarray) -> np.ndarray:
            return agent(observations, agent.draw_noise(episodes, noise.at(step))[playing]).numpy()

        for step in range(self.horizon):
            predicted = self.models(observations, torch.as_tensor(chunks.next_actions(playing.numpy(), ask)))
            observations, rewards, masks = (
                part[playing % MEMBERS, torch.arange(len(playing))] for part in predicted[:3]
            )
            known = predicted.disagreement <= self.most_disagreement  # Not so for NaN.
            returns[playing] += torch.where(known, rewards, self.worst_return(self.horizon - step))
            left_support[playing] = ~known
            going_on = known & (masks > 0.5)
            playing, observations = playing[going_on], observations[going_on]
            if not len(playing):
                break
        return Outcomes(returns.numpy(), left_support.numpy())
