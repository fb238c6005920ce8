"""Offline reinforcement learning with flow policies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reform_pl.utils.errors import UserError

if TYPE_CHECKING:
    from reform_pl.data.module import TransitionsDataModule
    from reform_pl.data.transitions import Transitions
    from reform_pl.deploy.policy import Policy, load_policy
    from reform_pl.deploy.safety import SafePolicy
    from reform_pl.deploy.serving.client import Client
    from reform_pl.envs.loading import load_transitions

__all__ = [
    "Client",
    "Policy",
    "SafePolicy",
    "Transitions",
    "TransitionsDataModule",
    "UserError",
    "load_policy",
    "load_transitions",
]

# Imported on first use, so that the client, simulator workers and --help start without torch.
_HOMES = {
    "Client": "deploy.serving.client",
    "Policy": "deploy.policy",
    "SafePolicy": "deploy.safety",
    "Transitions": "data.transitions",
    "TransitionsDataModule": "data.module",
    "load_policy": "deploy.policy",
    "load_transitions": "envs.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
