"""The one network that every part of an agent is built from, and ensembles of it as critics."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn

from reform_pl.models.kernels.ops import ONE_PASS, Euler, Pull, can_fuse, fused_network, fused_pullback
from reform_pl.models.layers import Dense, Layer, LayerNorm, gelu, product
from reform_pl.models.vision.impala import ImpalaEncoder
from reform_pl.utils.options import Aggregate


class MLP(nn.Module):
    """A perceptron on an observation and further inputs (action or noise, then time), concatenated in that order.

    An image observation first goes through an encoder of the network's own, which an ensemble's members share.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        input_dim: int,
        hidden_dims: tuple[int, ...],
        output_dim: int,
        *,
        layer_norm: bool = False,
        ensemble: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        self.encoder = ImpalaEncoder(observation_shape) if len(observation_shape) > 1 else None
        self.feature_dim = self.encoder.width if self.encoder else observation_shape[0]
        widths = (self.feature_dim + input_dim, *hidden_dims, output_dim)
        self._widths = [input_dim, *hidden_dims, output_dim]
        self.layers = nn.ModuleList(Dense(inputs, outputs, ensemble) for inputs, outputs in pairwise(widths))
        self.norms = nn.ModuleList(LayerNorm(width, ensemble) for width in hidden_dims if layer_norm)

    def forward(self, observations: Tensor, *inputs: Tensor, frozen: bool = False) -> Tensor:
        """observations [batch, *observation_shape] and inputs [batch, n] -> [*ensemble, batch, output_dim].

        With `frozen`, gradients reach the inputs but not the weights.
        """
        return self.given(observations, frozen=frozen)(*inputs)

    def given(self, observations: Tensor, *, frozen: bool = False, repeats: int = 1) -> Callable[..., Tensor]:
        """The network as a function of its further inputs, with the observations' share of the work done once.

        Each observation serves `repeats` consecutive rows of the inputs.
        """
        features = self._features(observations, frozen)
        if can_fuse(features):
            features = _repeated(features, repeats)
            return lambda *inputs: self._fused(features, torch.cat(inputs or [features.detach()[:, :0]], -1), frozen)[0]
        weight, bias = cast(Dense, self.layers[0]).tensors(frozen)
        context = features @ weight[..., : self.feature_dim].mT + bias.unsqueeze(-2)
        context = _repeated(context, repeats)
        input_weight = weight[..., self.feature_dim :].mT

        def network(*inputs: Tensor) -> Tensor:
            x = context + product(torch.cat(inputs, dim=-1), input_weight) if inputs else context
            for index in range(len(self.layers) - 1):
                x = gelu(x)
                if self.norms:
                    x = self.norms[index](x, frozen)
                with _float32_if(index == len(self.layers) - 2, x):
                    x = self.layers[index + 1](x, frozen)
            return x

        return network

    def pullback(self, observations: Tensor, inputs: Tensor) -> tuple[Tensor, Pull]:
        """The outputs, and what carries a gradient at them back to `inputs`. No weight gets a gradient."""
        if can_fuse(observations):
            return self.fused_pullback(observations, inputs, ONE_PASS)
        outputs, pull, *_ = torch.func.vjp(self.given(observations, frozen=True), inputs)
        return outputs, lambda gradient: pull(gradient)[0]

    def fused_pullback(self, observations: Tensor, inputs: Tensor, euler: Euler) -> tuple[Tensor, Pull]:
        return fused_pullback(self._features(observations, True), inputs, self._tensors(True), self._widths, euler)

    def fused_flow(
        self, observations: Tensor, start: Tensor, euler: Euler, *, frozen: bool, repeats: int = 1
    ) -> tuple[Tensor, Tensor]:
        """`flows.flow.integrate` of this field in one kernel."""
        end, reflections = self._fused(_repeated(self._features(observations, frozen), repeats), start, frozen, euler)
        return end, reflections.mean() / euler.steps

    def _features(self, observations: Tensor, frozen: bool) -> Tensor:
        if self.encoder is None:
            return observations
        with torch.no_grad() if frozen else nullcontext():
            return self.encoder(observations).type_as(self.layers[0].bias)

    def _tensors(self, frozen: bool) -> list[Tensor]:
        return [tensor for layer in (*self.layers, *self.norms) for tensor in cast(Layer, layer).tensors(frozen)]

    def _fused(self, features: Tensor, inputs: Tensor, frozen: bool, euler: Euler = ONE_PASS) -> tuple[Tensor, Tensor]:
        return fused_network(features, inputs, self._tensors(frozen and torch.is_grad_enabled()), self._widths, euler)


def _repeated(rows: Tensor, repeats: int) -> Tensor:
    return rows.repeat_interleave(repeats, dim=-2) if repeats > 1 else rows


def _float32_if(last_layer: bool, x: Tensor) -> AbstractContextManager:
    """Under bf16 the output stays float32: eight bits could not tell a Q of -200 from one of -199."""
    device = x.device.type
    if last_layer and device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


class Critic(nn.Module):
    """Q networks, stacked so that each layer of all is one matrix product."""

    def __init__(
        self, observation_shape: tuple[int, ...], action_dim: int, hidden_dims: tuple[int, ...], members: int = 2
    ) -> None:
        super().__init__()
        self.twins = MLP(observation_shape, action_dim, hidden_dims, 1, layer_norm=True, ensemble=(members,))

    def forward(self, observations: Tensor, actions: Tensor, *, frozen: bool = False, repeats: int = 1) -> Tensor:
        """observations [batch, ...] and actions [batch * repeats, action_dim] -> values [members, batch * repeats]"""
        return self.twins.given(observations, frozen=frozen, repeats=repeats)(actions).squeeze(-1)


def aggregate(values: Tensor, how: Aggregate, pessimism: float = 0.0) -> Tensor:
    """[members, batch] -> [batch], less `pessimism` times the members' deviation."""
    value = values.amin(0) if how == "min" else values.mean(0)
    return value - pessimism * values.std(0, correction=0) if pessimism else value
