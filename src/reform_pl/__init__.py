"""Offline reinforcement learning with flow policies."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from reform_pl.utils.errors import UserError as UserError
from reform_pl.utils.errors import require_whole_package

if TYPE_CHECKING:
    from reform_pl.data.module import TransitionsDataModule as TransitionsDataModule
    from reform_pl.data.transitions import Transitions as Transitions
    from reform_pl.deploy.policy import Policy as Policy
    from reform_pl.deploy.policy import load_policy as load_policy
    from reform_pl.deploy.safety import SafePolicy as SafePolicy
    from reform_pl.deploy.serving.client import Client as Client
    from reform_pl.envs.loading import load_transitions as load_transitions

# Imported on first use, so that the client, simulator workers and --help start without torch.
_HOMES = {"Transitions": "data.transitions", "TransitionsDataModule": "data.module", "load_transitions": "envs.loading"}
_HOMES |= {"Policy": "deploy.policy", "load_policy": "deploy.policy", "SafePolicy": "deploy.safety"}
_HOMES |= {"Client": "deploy.serving.client", "UserError": "utils.errors"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "Client":
        require_whole_package()
    return resolve_name(f"{__name__}.{_HOMES[name]}:{name}")
