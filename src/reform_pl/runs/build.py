"""The agent, from checked settings."""

from typing import Any

from hydra.utils import get_class

from reform_pl.agents import Agent
from reform_pl.runs.settings import AgentSettings
from reform_pl.utils.errors import UserError


def agent_class(settings: AgentSettings) -> type[Agent]:
    try:
        found = get_class(settings.algo.target)
    except (ImportError, ValueError) as error:
        raise UserError(f"algo._target_={settings.algo.target} cannot be imported. Is it on PYTHONPATH?") from error
    if not issubclass(found, Agent):
        raise UserError(f"algo._target_={settings.algo.target} is not a subclass of reform_pl.agents.Agent.")
    return found


def agent_options(settings: AgentSettings) -> dict[str, Any]:
    """Every option of the agent, checked, with defaults filled in. Where both have a key, `algo` wins over `model`.

    One that is "auto" stays so, for `Agent.from_data` to settle.
    """
    shared = Agent.Options.parse(settings.model.options | {"seed": settings.seed}, prefix="model.")
    given = shared.model_dump() | settings.algo.options | settings.automatic
    own = agent_class(settings).Options.parse(given, prefix="algo.").model_dump(mode="json")
    return own | dict.fromkeys(settings.automatic, "auto")
