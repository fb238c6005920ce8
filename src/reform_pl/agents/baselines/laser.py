"""LASER (by ReFORM's authors, NeurIPS 2026): draw the BC flow's noise in proportion to exp(Q), within the ball.

A plain maximiser exploits the critic. Here adjoint matching tilts a flow that would otherwise fill the ball evenly.
"""

import math

import torch
from scipy.special import chdtri
from torch import Generator, Tensor

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, quantile, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.models import Ball, Flow, q_gradient
from reform_pl.utils.options import LASEROptions

_FRACTION_INSIDE = 0.999
_GRADIENT_CAP = 0.9


class LASER(ActorCritic):
    Options = LASEROptions
    options: LASEROptions
    clipped_alone = ("noise_generator",)  # Its gradients reach thousands.

    def build(self) -> None:
        super().build()
        options, dim = self.options, self.action_dim
        self.ball = Ball(math.sqrt(dim))
        # The deviation of a Gaussian start that almost always lies in the ball.
        self.start_scale = self.ball.radius / math.sqrt(chdtri(dim, 1 - _FRACTION_INSIDE))
        size = (dim, options.generator_dims or options.hidden_dims, options.generator_steps or options.flow_steps)
        self.reference_flow = Flow((0,), *size)
        self.noise_generator = Flow(self.observation_shape, *size)

    def project(self, noise: Tensor) -> Tensor:
        return noise * (self.ball.radius / noise.norm(dim=-1, keepdim=True).clamp_min(self.ball.radius))

    def steer(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """Standard normal `noise` [batch * repeats, action_dim] -> the BC flow's start, and that unprojected."""
        end, _ = self.noise_generator(observations, self.start_scale * noise, repeats)
        return self.project(end), end

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        return super().propose(observations, self.steer(observations, noise, repeats)[0], repeats)

    def draw(self, size: int, rng: Generator) -> Draws:
        shape = (size, self.action_dim)
        return {
            **{name: self.draw_policy_noise(size, rng) for name in ("next_noise", "policy_noise", "reference_start")},
            "path_noise": self.noise_source.sample((self.noise_generator.steps - 1, *shape), rng),
            "reference_end": self.ball.sample(shape, rng),
            "reference_time": torch.rand((size, 1), generator=rng, device=rng.device),
            **self.draw_shared(self.ball, size, rng),
        }

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        terms, statistics = self.shared_terms(batch, draws)
        start, nothing = self.start_scale * draws["reference_start"], batch.actions[:, :0]
        terms["reference_flow"] = self.reference_flow.matching_loss(
            nothing, start, draws["reference_end"], draws["reference_time"]
        )
        terms["adjoint"], noise = self.adjoint_loss(batch.observations, draws["policy_noise"], draws["path_noise"])
        return Losses(weighted_sum(terms), terms, statistics | {"noise/radius": noise.norm(dim=-1).mean()})

    def adjoint_loss(self, observations: Tensor, start: Tensor, kicks: Tensor) -> tuple[Tensor, Tensor]:
        """Trains the generator alone. `start` [batch, dim] and `kicks` [steps - 1, batch, dim] are standard normal.

        Also returns where the paths ended.
        """
        steps, nothing = self.noise_generator.steps, start[:, :0]
        h = 1 / steps
        sigmas = [self.start_scale * math.sqrt(2 * (1 - i * h + h) / (i * h + h)) for i in range(steps)]
        times = [torch.full_like(start[:, :1], i * h) for i in range(steps + 1)]
        generator = self.noise_generator.velocity(observations)
        reference = self.reference_flow.velocity(nothing, frozen=True)

        path, velocities = [self.start_scale * start], []
        for i in range(steps):
            velocities.append(generator(path[i], times[i]))
            if i + 1 < steps:
                drift = 2 * velocities[i].detach() - path[i] / (i * h + h)
                path.append(path[i] + h * drift + math.sqrt(h) * sigmas[i] * kicks[i])
        baselines = [reference(point, time) for point, time in zip(path, times[:-1], strict=True)]
        noise = self.project(path[-1] + h * baselines[-1])

        adjoint, errors = -self.options.inverse_temperature * self.value_slope(observations, noise), []
        for i in reversed(range(steps)):
            pull = self.reference_flow.velocity_pullback(nothing, path[i], times[i + 1])
            adjoint = adjoint + h * (2 * pull(adjoint) - adjoint / (i * h + h))
            errors.append(2 * (velocities[i] - baselines[i]) / sigmas[i] + sigmas[i] * adjoint)
        return torch.stack(errors).square().sum((0, 2)).mean(), noise

    def value_slope(self, observations: Tensor, noise: Tensor) -> Tensor:
        """The target critics' gradient in `noise` [batch, dim], with outliers capped and a mean length of 1."""
        actions, to_noise = self.bc_flow.pullback(observations, noise)
        slope = to_noise(q_gradient(self.target_critic, observations, actions.clamp(-1, 1)) * (actions.abs() <= 1))
        length = slope.norm(dim=-1, keepdim=True)
        capped = length.minimum(quantile(length.flatten(), _GRADIENT_CAP))
        return slope * (capped / length.clamp_min(1e-12)) / capped.mean().clamp_min(1e-6)
