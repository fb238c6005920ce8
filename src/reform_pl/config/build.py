"""Objects from checked settings."""

from typing import Any

import torch
from hydra.utils import get_class

from reform_pl.agents import Agent
from reform_pl.config.settings import DeviceSettings, TrainSettings
from reform_pl.errors import UserError


def agent_class(settings: TrainSettings) -> type[Agent]:
    try:
        found = get_class(settings.algo.target)
    except (ImportError, ValueError) as error:
        raise UserError(f"algo._target_={settings.algo.target} cannot be imported. Is it on PYTHONPATH?") from error
    if not issubclass(found, Agent):
        raise UserError(f"algo._target_={settings.algo.target} is not a subclass of reform_pl.agents.Agent.")
    return found


def agent_options(settings: TrainSettings) -> dict[str, Any]:
    """Every option of the agent, checked, with defaults filled in. Where both have a key, `algo` wins over `model`."""
    shared = Agent.Options.parse(settings.model.options | {"seed": settings.seed}, prefix="model.")
    own = agent_class(settings).Options.parse(shared.model_dump() | settings.algo.options, prefix="algo.")
    return own.model_dump(mode="json")


def choose_accelerator(device: DeviceSettings) -> str:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if device.accelerator == "auto":
        return next(name for name, present in available.items() if present)
    if not available[device.accelerator]:
        raise UserError(
            f"device={device.accelerator} was asked for, but torch {torch.__version__} finds no such GPU here. "
            "Use device=cpu, or install a build of torch and a driver for your GPU."
        )
    return device.accelerator
