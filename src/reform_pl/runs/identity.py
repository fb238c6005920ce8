"""The agent's options under a run's settings, and which settings make a run the run that it is."""

from collections.abc import Collection, Iterator
from typing import Any

from hydra.utils import get_class

from reform_pl.agents import Agent
from reform_pl.runs.settings import ADAM, AgentSettings, TrainSettings
from reform_pl.utils.errors import UserError

# The source and path of the data are free, because its checksum is compared.
FREE_DATA_KEYS = {"source", "path", "dir", "workers", "url", "timeout", "retries", "fallback_episodes"}
# So are the checks: what they make of the log is compared.
FREE_DATA_KEYS |= {"message_types", "skip_checks", "repair_spikes", "unwrap_angles"}
# But these checks change no value in the data. They are part of the agent.
_AGENTS_CHECKS = {"angles", "quaternions", "parked_entries", "limits"}
_GROUPS = ("env", "algo", "model")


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


def learning_settings(settings: TrainSettings) -> dict[str, Any]:
    """The algorithm's hyperparameters, by the keys that set them. Runs that share these can be pooled."""
    named = {f"{settings.group_of(key)}.{key}": one for key, one in agent_options(settings).items() if key != "seed"}
    changes = settings.env.model_dump(include={"options", "horizon", "frame_stack", "mirror"}, exclude_defaults=True)
    named |= {f"env.{key}": value for key, value in changes.items()} | ({"init": True} if settings.init else {})
    return {"model.batch_size": settings.model.batch_size, **named, **_stepping(settings)}


def _stepping(settings: TrainSettings) -> dict[str, Any]:
    """The optimiser and the scheduler, by key, unless they are the defaults."""
    chosen = {"optimizer": settings.optimizer != ADAM and settings.optimizer, "scheduler": settings.scheduler}
    return dict(flattened({key: one.model_dump(mode="json", by_alias=True) for key, one in chosen.items() if one}))


def identity(settings: TrainSettings) -> dict[str, Any]:
    """Everything that a continued run must keep."""
    data = dict(flattened(settings.data.model_dump(mode="json", exclude=FREE_DATA_KEYS), "data."))
    return {
        "env": settings.env.name,
        "env.id": settings.env.id,
        "task": settings.task,
        "algo": settings.algo.name,
        "algo._target_": settings.algo.target,
        "seed": settings.seed,
        **learning_settings(settings),
        **{key: value for key, value in data.items() if value is not None},
    }


def flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def conflicts(stored: TrainSettings, given: TrainSettings, fine_tuned: bool, keys: Collection[str] | None) -> list[str]:
    """How `given` differs from a run's own settings: in these `keys`, or with None in all that the run must keep."""
    if keys is None:
        old, new = identity(stored), identity(given.settled(agent_options(stored)))  # The data is the same, or refused.
    else:
        old, new = identity(stored) | _as_typed(stored), _as_typed(given)
    if fine_tuned:
        old, new = (keys | {"steps": one.steps} | one.online.method for keys, one in ((old, stored), (new, given)))
    if keys is not None:
        inside = tuple(f"{key}." for key in keys if key not in _GROUPS)
        new = {key: value for key, value in new.items() if key in keys or key.startswith(inside)}
        old = {key: old[key] for key in new.keys() & old.keys()}
    differing = [key for key in old | new if new.get(key) not in (old.get(key), "auto")]
    return [
        f"{key}: the run has {old.get(key, 'the default')}, the command has {new.get(key, 'the default')}"
        for key in (["algo"] if "algo" in differing else differing)
    ]


def _as_typed(settings: TrainSettings) -> dict[str, Any]:
    """By each key that can be typed, and that a continued run must keep."""
    tree = settings.dump()
    found = dict(flattened({key: tree[key] for key in (*_GROUPS, "task", "seed", "data", "optimizer")})) | _stepping(
        settings
    )
    for key in ("env.steps", "env.observation_keys", *(f"data.{key}" for key in FREE_DATA_KEYS - {"unwrap_angles"})):
        del found[key]
    found["data.skip_checks"] = sorted(_AGENTS_CHECKS.intersection(settings.data.skip_checks or ()))
    return found | {group: tree[group]["name"] for group in _GROUPS} | {"init": bool(settings.init)}
