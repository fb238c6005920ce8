"""What `Agent.losses` takes and gives, and the pieces of losses that several algorithms share."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from reform_pl.data.batch import Batch
from reform_pl.models import Flow, Source

Draws = dict[str, Tensor]
Scalars = dict[str, Tensor]


class Losses(NamedTuple):
    total: Tensor  # The scalar that is minimised.
    terms: Scalars  # Its parts, before weighting.
    statistics: Scalars  # These are only logged.


def weighted_sum(terms: dict[str, Tensor], **weights: float) -> Tensor:
    """A term without a weight counts once."""
    return torch.stack([weights.get(name, 1) * term for name, term in terms.items()]).sum()


def quantile(values: Tensor, fraction: float) -> Tensor:
    """Of [n], interpolated. torch.quantile reads from the device, and cannot be compiled."""
    ordered, position = values.sort().values, fraction * (len(values) - 1)
    below = int(position)
    return ordered[below].lerp(ordered[min(below + 1, len(values) - 1)], position - below)


def draw_for_bc(source: Source, shape: tuple[int, int], rng: Generator) -> dict[str, Tensor]:
    """Where each path of the BC flow starts ([batch, dim]), and the time at which it is fitted ([batch, 1])."""
    return {
        "bc_noise": source.sample(shape, rng),
        "bc_time": torch.rand((shape[0], 1), generator=rng, device=rng.device),
    }


def td_loss(q: Tensor, batch: Batch, next_value: Tensor, discount: float) -> tuple[Tensor, dict[str, Tensor]]:
    """Mean squared error of `q` [critics, batch] to the target from `next_value` [batch], and its statistics."""
    target = batch.rewards + discount * batch.masks * next_value.detach()
    values = q.detach()
    return (q - target).square().mean(), {"q/mean": values.mean(), "q/min": values.amin(), "q/max": values.amax()}


def value_seeking_loss(q: Tensor, normalize: bool) -> Tensor:
    """Minus the mean of `q` [critics, batch]; if `normalize`, in units of its own size."""
    q = q.mean(0)
    return -q.mean() / (q.detach().abs().mean() + 1e-5) if normalize else -q.mean()


def soft_actor_terms(
    q: Tensor, log_density: Tensor, log_temperature: Tensor, target_entropy: float
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """SAC's losses for a noise generator whose samples have the values `q` [batch], and its statistics."""
    weight, entropy = log_temperature.exp(), -log_density.detach().mean()
    terms = {"noise": (weight.detach() * log_density - q).mean(), "temperature": weight * (entropy - target_entropy)}
    return terms, {"noise/entropy": entropy, "noise/temperature": weight}


def distill_loss(actions: Tensor, bc_flow: Flow, observations: Tensor, noise: Tensor) -> Tensor:
    """Mean squared error of a student's unclipped `actions` [batch, action_dim] to the flow's for the same noise."""
    with torch.no_grad():
        target = bc_flow.actions(observations, noise)
    return (actions - target).square().mean()
