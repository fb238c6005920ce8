"""Q-learning with adjoint matching: tilt a flow policy towards exp(Q) times the behaviour policy.

The critic's gradient is carried back along the BC flow, so no gradient passes through the policy's own Euler steps.
"""

import math

import torch
from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.models import Gaussian, q_gradient
from reform_pl.utils.options import QAMOptions


class QAM(ActorCritic):
    Options = QAMOptions
    options: QAMOptions

    def build(self) -> None:
        super().build()
        self.target_bc_flow = self.options.bc_flow(self.observation_shape, self.action_dim)
        self.track(self.target_bc_flow, self.bc_flow)
        self.policy_flow = self.options.bc_flow(self.observation_shape, self.action_dim)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        flow = self.policy_flow if self.options.inverse_temperature else self.bc_flow
        return flow.actions(observations, noise, repeats=repeats)

    def draw(self, size: int, rng: Generator) -> Draws:
        return {
            "next_noise": self.draw_noise(size, rng),
            "policy_noise": self.draw_policy_noise(size, rng),
            "path_noise": Gaussian().sample((self.options.flow_steps - 1, size, self.action_dim), rng),
            **self.draw_shared(Gaussian(), size, rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms, statistics = self.shared_terms(batch, draws)
        terms["adjoint"] = self.adjoint_loss(batch.observations, draws["policy_noise"], draws["path_noise"])
        return Losses(weighted_sum(terms), terms, statistics)

    def adjoint_loss(self, observations: Tensor, start: Tensor, kicks: Tensor) -> Tensor:
        """Trains the policy's flow alone. `start` [batch, dim] and `kicks` [steps - 1, batch, dim] are normal."""
        steps, h = self.options.flow_steps, 1 / self.options.flow_steps
        sigmas = [math.sqrt(2 * (1 - i * h + h) / (i * h + h)) for i in range(steps)]
        times = [torch.full_like(start[:, :1], i * h) for i in range(steps + 1)]
        policy = self.policy_flow.velocity(observations)
        behaviour = self.target_bc_flow.velocity(observations, frozen=True)

        # A noisy path of the policy, whose last step is the behaviour policy's.
        path, velocities = [start], []
        for i in range(steps):
            velocities.append(policy(path[i], times[i]))
            if i + 1 < steps:
                drift = 2 * velocities[i].detach() - path[i] / (i * h + h)
                path.append(path[i] + h * drift + math.sqrt(h) * sigmas[i] * kicks[i])
        baselines = [behaviour(point, time) for point, time in zip(path, times[:-1], strict=True)]
        end = path[-1] + h * baselines[-1]

        slope = q_gradient(self.target_critic, observations, end.clamp(-1, 1)) * (end.abs() <= 1)
        adjoint, errors = -self.options.inverse_temperature * slope, []
        for i in reversed(range(steps)):
            pull = self.target_bc_flow.velocity_pullback(observations, path[i], times[i + 1])
            adjoint = adjoint + h * (2 * pull(adjoint) - adjoint / (i * h + h))
            errors.append(2 * (velocities[i] - baselines[i]) / sigmas[i] + sigmas[i] * adjoint)
        return torch.stack(errors).square().sum((0, 2)).mean()
