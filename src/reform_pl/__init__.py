"""Offline reinforcement learning with flow policies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reform_pl.errors import UserError

if TYPE_CHECKING:
    from reform_pl.data.module import TransitionsDataModule
    from reform_pl.data.transitions import Transitions
    from reform_pl.logs.loading import load_transitions
    from reform_pl.policy import Policy, load_policy
    from reform_pl.safety import SafePolicy
    from reform_pl.serving.client import Client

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
    "Client": "serving.client",
    "Policy": "policy",
    "SafePolicy": "safety",
    "Transitions": "data.transitions",
    "TransitionsDataModule": "data.module",
    "load_policy": "policy",
    "load_transitions": "logs.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
