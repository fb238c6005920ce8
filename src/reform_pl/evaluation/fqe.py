"""Fitted Q evaluation (Le et al., 2019): a fixed policy's value, from logged data alone."""

import copy

import numpy as np
import torch

from reform_pl.agents import Agent
from reform_pl.agents.optimizer import FlatAdam, Group
from reform_pl.agents.targets import EMA
from reform_pl.data.batch import BatchSpec
from reform_pl.data.returns import possible_returns
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.models import Critic, Preprocessor, on_kernel
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.streams import seeded_weights

_HIDDEN_DIMS = (128, 128, 128)
_BATCH_SIZE = 256
_LR = 1e-3
_TAU = 0.05
_NOISE_DRAWS = 4
_MOST_STARTS = 1000


def default_steps(discount: float) -> int:
    """Enough for the target to look five horizons ahead: each 1 / tau updates extend it by a step."""
    return max(2000, round(5 / (_TAU * (1 - discount))))


class FittedQ:
    """New critics for a fixed policy. docs/evaluation.md shows where their estimate misleads."""

    def __init__(self, agent: Agent, data: Transitions, seed: int = 0) -> None:
        self.agent, self.data, self.discount = agent, data, agent.options.discount
        data.require_rewards("fitted Q evaluation")
        if data.goals:
            raise UserError("Fitted Q evaluation needs one reward, and a run with task=goals has none.")
        if self.discount == 1:
            raise UserError("Fitted Q evaluation needs a discount below 1, and this run has model.discount=1.")
        self._rng = torch.Generator().manual_seed(derive_seed(seed, "fqe"))
        encoder = agent.preprocessor.encoder
        self._sampler = Sampler(
            encoder.applied(data) if encoder else data,
            torch.device("cpu"),
            BatchSpec(agent.options.chunk, self.discount),
        )
        self._preprocessor = Preprocessor.standardizing(data, encoder, chunk=agent.options.chunk)
        # The networks see values from -10 to 10, whatever the rewards' units.
        self._low, self._high = possible_returns(data, self.discount)
        self._centre, self._scale = (self._low + self._high) / 2, (self._high - self._low) / 20 or 1.0
        with seeded_weights(seed, "fqe weights"):
            self._critic = Critic(self._preprocessor.encoded_shape, agent.action_dim, _HIDDEN_DIMS)

    def fit(self, steps: int) -> None:
        target = copy.deepcopy(self._critic).requires_grad_(False)
        optimizer = FlatAdam([Group(list(self._critic.parameters()), _LR)], max_grad_norm=torch.inf)
        targets = EMA([(target, self._critic)])
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        with on_kernel(), progress_bar("Fitting Q", steps, "update", leave=False) as bar:
            # The policy is fixed and can cost far more than the critics, so it is asked about each step only once.
            rows = torch.randperm(len(self.data), generator=self._rng)[: steps * _BATCH_SIZE]
            batches = map(self._sampler.gather, rows.split(_BATCH_SIZE))
            next_actions = torch.cat([self._act(batch.next_observations) for batch in batches])
            for _ in range(steps):
                chosen = torch.randint(len(rows), (_BATCH_SIZE,), generator=self._rng)
                batch = self._sampler.gather(rows[chosen])
                following = self._values(target, batch.next_observations, next_actions[chosen]).mean(0)
                wanted = (batch.rewards + self.discount * batch.masks * following - self._centre) / self._scale
                q = self._q(self._critic, batch.observations, batch.actions)
                optimizer.zero_grad()
                (q - wanted).square().mean().backward()
                optimizer.step()
                schedule.step()
                targets.update(_TAU)
                bar.update()

    def value(self, observations: np.ndarray | torch.Tensor) -> float:
        """The policy's expected discounted return from `observations` [n, ...], averaged over them."""
        states = torch.as_tensor(observations).float()
        return float(
            np.mean([self._values(self._critic, states, self._act(states)).mean() for _ in range(_NOISE_DRAWS)])
        )

    def value_at_logged_starts(self) -> float:
        starts = torch.as_tensor(self.data.episode_starts)
        chosen = starts[torch.randperm(len(starts), generator=self._rng)[:_MOST_STARTS]]
        return self.value(self._sampler.gather(chosen).observations)

    @torch.no_grad()
    def _act(self, observations: torch.Tensor) -> torch.Tensor:
        """Whole chunks, with the actions that are not played."""
        actions = self.agent.act_on_logged(observations, self.agent.draw_noise(len(observations), self._rng))
        return self.agent.preprocessor.decode_actions(actions, observations)

    @torch.no_grad()
    def _values(self, critic: Critic, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """[2, batch], in the rewards' units. Clipping to what is possible keeps the iteration from diverging."""
        return (self._centre + self._scale * self._q(critic, observations, actions)).clamp(self._low, self._high)

    def _q(self, critic: Critic, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        return critic(
            self._preprocessor.encode_observations(observations),
            self._preprocessor.encode_actions(actions, observations),
        )
