"""Calling any network as losses need it: with its weights frozen, or on several samples for each observation.

A plain module is called with the observations and then its further inputs, and an `nn.Sequential` with their
concatenation. It need know nothing more. Our own networks do the same with less work.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from reform_pl.models.kernels.ops import Pull
from reform_pl.models.mlp import MLP, Critic


def given(network: nn.Module, observations: Tensor, *, frozen: bool = False, repeats: int = 1) -> Callable[..., Tensor]:
    """`network` as a function of its further inputs [batch * repeats, n]. If `frozen`, only they get a gradient."""
    if type(network) is MLP:
        return network.given(observations, frozen=frozen, repeats=repeats)
    rows = observations.repeat_interleave(repeats, 0) if repeats > 1 else observations

    def call(*inputs: Tensor) -> Tensor:
        arguments = (torch.cat([rows, *inputs], -1),) if isinstance(network, nn.Sequential) else (rows, *inputs)
        if not frozen:
            return network(*arguments)
        detached = {name: weight.detach() for name, weight in network.named_parameters()}
        return torch.func.functional_call(network, detached, arguments)

    return call


def q_values(
    critic: nn.Module, observations: Tensor, actions: Tensor, *, frozen: bool = False, repeats: int = 1
) -> Tensor:
    """[critics, batch * repeats]. A plain module may give that, or leave out the first axis, or add a last one of 1."""
    if _is_ours(critic):
        return critic(observations, actions, frozen=frozen, repeats=repeats)
    values = given(critic, observations, frozen=frozen, repeats=repeats)(actions)
    if values.shape[-1] != len(actions) and values.shape[-2:] != (len(actions), 1):
        raise ValueError(f"A critic must give [critics, batch] values, and this one gives {list(values.shape)}.")
    return values.reshape(-1, len(actions))


def q_gradient(critic: nn.Module, observations: Tensor, actions: Tensor) -> Tensor:
    """Of the critics' mean, in `actions` [batch, action_dim]. It can be part of a compiled loss, and trains nothing."""
    if isinstance(critic, Critic) and _is_ours(critic):
        values, pull = critic.twins.pullback(observations, actions)
    else:
        values, pull = pullback(lambda chosen: q_values(critic, observations, chosen, frozen=True), actions)
    return pull(torch.ones_like(values) / len(values))


def pullback(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Pull]:
    """The function's value, and what carries a gradient at that back to `point`."""
    value, pull, *_ = torch.func.vjp(function, point)
    return value, lambda gradient: pull(gradient)[0]


def _is_ours(critic: nn.Module) -> bool:
    return type(critic) is Critic and type(critic.twins) is MLP


@contextmanager
def in_eval_mode(network: nn.Module) -> Iterator[None]:
    """Each of its parts then gets its own mode back. It costs nothing if `network` is in eval mode already."""
    training = [module for module in network.modules() if module.training] if network.training else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
