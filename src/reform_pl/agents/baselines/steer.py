"""Improving a frozen policy by calling it: the best of its samples, and DSRL-NA's noise (Wagenmaker et al., 2025)."""

import logging
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Generator, Tensor, nn

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.losses import Draws, Losses, soft_actor_terms, weighted_sum
from reform_pl.data.batch import Batch
from reform_pl.data.cameras import named_parts
from reform_pl.data.transitions import Transitions
from reform_pl.models import Critic, Gaussian, make_source, q_values
from reform_pl.models.base_policy import BasePolicy, open_base, read_base
from reform_pl.models.flows.generators import GaussianHead, tanh_squash
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import IMPALA, SteerOptions

log = logging.getLogger(__name__)

_PROBES = 64
_FUNCTION = "a function"  # What a checkpoint says in place of a file's name.


class Steer(ActorCritic):
    """`base` is a file, or a function from arrays (observations, noise) to actions in the data's own units."""

    Options = SteerOptions
    options: SteerOptions
    unfit_for: Mapping[str, str] = {"export": "Steer calls a policy of yours, and cannot be exported."}

    def __init__(self, *shapes: Any, base: Any, base_file: Tensor | None = None, **options: Any) -> None:
        self.base, label = base if isinstance(base, _Opened) else _opened(base, base_file)
        super().__init__(*shapes, base=label, **options)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        """The base is tried on some of the data. Unless `chunk` is a number, it is the base's own."""
        if data.goals:
            raise UserError("algo=steer cannot tell its base policy a goal, so it does not work with task=goals.")
        options["base"] = _opened(options["base"], options.pop("base_file", None))
        if options.get("vision") == "auto" and (options.get("noise_bound") or not options.get("expectile", True)):
            options["vision"] = IMPALA
        rows = np.linspace(0, len(data) - 1, _PROBES).astype(int)
        observations = torch.as_tensor(data.select(rows).observations).float()
        trial = super().from_data(data, **options | {"chunk": 1, "averaging": 0})
        noise = trial.base_source.sample((_PROBES, *trial.base_noise), torch.Generator().manual_seed(0))
        _, steps, action_dim = trial.ask(observations, noise).shape
        chunk = steps if options.get("chunk", "auto") == "auto" else options["chunk"]
        if action_dim != data.action_dim or steps < chunk:
            raise UserError(
                f"The base policy gives {steps} x {action_dim} actions, and this run needs {chunk} x {data.action_dim}."
            )
        log.info("The base policy gives %d actions at a time, of which %d are judged and played.", steps, chunk)
        return super().from_data(data, **options | {"chunk": chunk})

    def build(self) -> None:
        options, shape = self.options, self.observation_shape
        if self.preprocessor.features:
            raise UserError("algo=steer cannot be used with model.angles, differences, frame or points.")
        if self.preprocessor.encoder and (options.noise_bound or not options.expectile):
            raise UserError("Updates that call the base need frames, which only model.vision=impala keeps.")
        self.base_noise = options.base_noise or self.base.noise_shape[1:] or (self.action_dim,)
        if not all(type(side) is int for side in self.base_noise):
            raise UserError("The base policy does not say what shape its noise has. Give algo.base_noise=[...].")
        self.noise_dim, told = math.prod(self.base_noise), self.base.noise
        radius = told.get("radius") or told.get("half_width", 1) * self.base_noise[-1] ** 0.5
        self.base_source = make_source(
            options.source or told.get("distribution", "gaussian"), radius, self.base_noise[-1]
        )
        self.noise_source = Gaussian() if options.noise_bound else self.base_source
        self.build_critics()
        if options.noise_bound:
            widths = options.critic_dims or options.hidden_dims
            self.noise_critic = Critic(shape, self.noise_dim, widths, 1)
            self.noise_generator = GaussianHead(shape, self.noise_dim, widths)
            self.log_temperature = nn.Parameter(torch.zeros(()))

    def choose_among(self, candidates: int) -> None:
        self.noise_shape = (candidates, *self.base_noise)

    def ask(self, observations: Tensor, noise: Tensor) -> Tensor:
        """observations in the data's units and noise [batch, ...] -> the base's [batch, steps, action_dim]."""
        parts, observations = self.preprocessor.parts, observations.cpu()
        given = named_parts(observations, parts) if parts else observations.numpy()
        actions = self.base(given, noise.detach().float().cpu().numpy().reshape(-1, *self.base_noise))
        return torch.as_tensor(actions, device=noise.device)

    def decode(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        """The base's chunk for each row of `noise` [batch * repeats, noise_dim], in the networks' units."""
        return self._answers(self.preprocessor.decode_observations(observations), noise, repeats)

    def _answers(self, logged: Tensor, noise: Tensor, repeats: int) -> Tensor:
        logged = logged.repeat_interleave(repeats, 0)
        return self.preprocessor.encode_actions(self.ask(logged, noise)[:, : self.options.chunk].flatten(1), logged)

    def _steered(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
        sample, log_density = self.noise_generator(observations, noise, repeats)
        return tanh_squash(sample, log_density, self.options.noise_bound or 1)

    def propose(self, observations: Tensor, noise: Tensor, repeats: int = 1) -> Tensor:
        noise = self._steered(observations, noise, repeats)[0] if self.options.noise_bound else noise
        return self.decode(observations, noise, repeats)

    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        return super().act(observations, noise.flatten(2))

    def act_on_logged(self, observations: Tensor, noise: Tensor) -> Tensor:
        """The base is shown the frames, and the critics their features."""
        if not self.preprocessor.encoder:
            return super().act_on_logged(observations, noise)
        if observations.ndim == 2:
            raise UserError("This run's base needs frames, and here there are only their features. Leave it out.")
        count = noise.shape[1]
        actions = self._answers(observations, noise.flatten(0, 1), count)
        return cast(Steer, self.acting).best_of(self.preprocessor.encode_observations(observations), actions, count)

    def draw(self, size: int, rng: Generator) -> Draws:
        return self.draw_for_critics(size, rng)

    @torch.no_grad()
    def draws_for(self, batch: Batch, rng: Generator) -> Draws:
        """With the base's answers, since it cannot be called from a compiled graph."""
        size, encode = len(batch.actions), self.preprocessor.encode_observations
        draws, shape = self.draw(size, rng), (size, *self.base_noise)
        if not self.options.expectile:
            noise = self.noise_source.sample(shape, rng).flatten(1)
            draws["next_actions"] = self.propose(encode(batch.for_critics.next_observations), noise)
        if self.options.noise_bound:
            draws["policy_noise"] = Gaussian().sample(shape, rng).flatten(1)
            draws["base_noise"] = self.base_source.sample(shape, rng).flatten(1)
            draws["base_actions"] = self.decode(encode(batch.observations), draws["base_noise"])
        return draws

    def next_actions(self, batch: Batch, draws: Draws) -> Tensor:
        return draws["next_actions"]

    def losses(self, batch: Batch, draws: Draws) -> Losses:
        observations = batch.observations
        terms, statistics = self.critic_terms(batch.for_critics, draws)
        if self.options.noise_bound:
            worth = q_values(self.critic, observations, draws["base_actions"], frozen=True).mean(0)
            terms["noise_critic"] = (self.noise_critic(observations, draws["base_noise"]) - worth).square().mean()
            steered, log_density = self._steered(observations, draws["policy_noise"])
            q = self.noise_critic(observations, steered, frozen=True).mean(0)
            actor, of_noise = soft_actor_terms(q, log_density, self.log_temperature, 0.0)
            terms, statistics = terms | actor, statistics | of_noise
        return Losses(weighted_sum(terms), terms, statistics)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.base.content:
            checkpoint["kept"] = {"base_file": torch.frombuffer(bytearray(self.base.content), dtype=torch.uint8)}


class _Opened(NamedTuple):
    policy: BasePolicy
    label: str


def _opened(base: Any, kept: Tensor | None) -> _Opened:
    if callable(base):
        return _Opened(BasePolicy(base), _FUNCTION)
    if kept is not None:
        return _Opened(open_base(kept.numpy().tobytes()), os.fspath(base))
    if base == _FUNCTION:
        raise UserError("This run steered a Python function, which cannot be stored. Give it: load_policy(..., base=).")
    return _Opened(open_base(read_base(Path(base).expanduser())), os.fspath(base))
