"""ReFORM (Zhang et al., ICLR 2026): clone the data with a flow from a ball, then steer the noise within that ball.

    w --noise_generator--> z --one_step (or bc_flow)--> action,    with w and z both in the ball

Equations are numbered as in the paper. docs/method.md has them written out.
"""

import logging
import math
from typing import Any

from scipy.special import chdtri
from torch import Generator, Tensor, nn

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, distill_loss, value_seeking_loss, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import MLP, given, make_source, q_values
from reform_pl.models.flows.boundaries import make_boundary
from reform_pl.models.flows.generators import make_generator
from reform_pl.utils.options import ReFORMOptions

log = logging.getLogger(__name__)


class ReFORM(ActorCritic):
    """The default options are the paper's method. Its ablations swap the parts that they name."""

    Options = ReFORMOptions
    options: ReFORMOptions

    def build(self) -> None:
        super().build()
        options, shape, dim = self.options, self.observation_shape, self.action_dim
        # Equation 7: the smallest ball around the action space. With xi, the one that holds so much of a Gaussian.
        self.radius = options.radius_scale * math.sqrt(dim if options.xi is None else chdtri(dim, 1 - options.xi))
        self.source = make_source(options.source, self.radius, dim)
        self.noise_source = make_source(options.generator_source, self.radius, dim)
        self.one_step: nn.Module | None = MLP(shape, dim, options.hidden_dims, dim) if options.distill else None
        size = options.generator_dims or options.hidden_dims, options.generator_steps or options.flow_steps
        boundary = make_boundary(options.boundary, self.radius, dim)
        self.noise_generator = make_generator(options.generator, shape, dim, *size, boundary)

    @classmethod
    def settled(cls, data: Transitions, options: dict[str, Any]) -> dict[str, Any]:
        world = (options := super().settled(data, options))["world"]
        chosen = {key: options.get(key, cls.Options.model_fields[key].default) for key in ("chunk", "boundary")}
        size = sum(map(len, world["parts"])) if world else chosen["chunk"] * data.action_dim
        # On a line the paper's rule takes away the whole of a step that would leave, and its gradient with it.
        if size == 1 and chosen["boundary"] == "reflect":
            log.info("With a single action, the noise is mirrored at the ends of its interval: boundary=fold.")
            options["boundary"] = "fold"
        return options

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        """The policy: mu(w; s) = mu_1(mu_2(w; s); s)."""
        return self.decode(observations, self.steer(observations, noise, repeats)[0], repeats)

    def steer(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """mu_2: the reflected flow of equation 9, by the Euler steps of equation 12 (see `Reflect`).

        w [batch * repeats, action_dim] -> z, and the fraction of steps that were reflected.
        """
        steered, reflected = self.noise_generator(observations, noise, repeats)
        if most := self.options.max_shift:  # Not in the paper. A point between two in the ball is in it too.
            steered = noise.lerp(steered, most / (steered - noise).norm(dim=-1, keepdim=True).clamp_min(most))
        return steered, reflected

    def decode(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        """mu_1: the behaviour policy's action for z [batch * repeats, action_dim]. Gradients reach z alone."""
        if self.one_step is None:
            return self.bc_flow.actions(observations, noise, repeats=repeats)
        return given(self.one_step, observations, frozen=True, repeats=repeats)(noise).clamp(-1, 1)

    def draw(self, size: int, rng: Generator) -> Draws:
        shape = (size, self.action_dim)
        next_noise, policy_noise = self.noise_source.sample((2, *shape), rng).unbind()
        draws = {"next_noise": next_noise, "policy_noise": policy_noise}
        if self.one_step is not None:
            draws["distill_noise"] = self.source.sample(shape, rng)
        return draws | self.draw_shared(self.source, size, rng)

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations = batch.observations

        # Equation 2, the critics: (r + gamma Q_target(s', mu(w'; s')) - Q(s, a))^2.
        terms, statistics = self.critic_terms(batch.for_critics, draws)

        # Equation 8, the BC flow: |v_1(t, x_t; s) - (a - z)|^2, on the straight path x_t = (1 - t) z + t a.
        terms["bc_flow"] = self.bc_flow.matching_loss(observations, draws["bc_noise"], batch.actions, draws["bc_time"])

        # Equation 10, the noise generator: -Q(s, mu_1(mu_2(w; s); s)). The critics and mu_1 are frozen here.
        some = observations[: self.options.generator_batch]
        steered, reflected = self.steer(some, draws["policy_noise"][: len(some)])
        q = q_values(self.critic, some, self.decode(some, steered), frozen=True)
        terms["q"] = value_seeking_loss(q, self.options.normalize_q_loss)

        # Equation 13, the one-step policy: |one_step(z; s) - mu_1(z; s)|^2.
        if self.one_step is not None:
            noise = draws["distill_noise"]
            terms["distill"] = distill_loss(
                given(self.one_step, observations)(noise), self.bc_flow, observations, noise
            )

        statistics |= {"noise/reflected_share": reflected, "noise/radius": steered.detach().norm(dim=-1).mean()}
        return Losses(weighted_sum(terms, q=self.options.q_loss_coef), terms, statistics)
