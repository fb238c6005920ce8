"""The agent's options under a run's settings, and which settings make a run the run that it is."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from hydra.utils import get_class

from reform_pl.data.log_checks import Check
from reform_pl.envs.registry import suite_for
from reform_pl.runs.cli import CONF_DIR
from reform_pl.runs.naming import by_key, is_free
from reform_pl.runs.settings import ADAM, AgentSettings, TrainSettings
from reform_pl.utils import options
from reform_pl.utils.errors import UserError

if TYPE_CHECKING:
    from reform_pl.agents import Agent

# Every key counts, but for those that `is_free` and these. What the data's keys make of it is compared instead: its
# checksum and its schema.
_OF_FINDING = {"source", "path", "dir", "workers", "url", "timeout", "retries", "fallback_episodes", "message_types"}
FREE_DATA_KEYS = _OF_FINDING | {"skip_checks", "repair_spikes", "unwrap_angles"}
_NOTED = {"code", "command", "from_data", "init_digest"}
# These only lend their values to other keys.
_LENDING = {"steps", "raw_units", "q_agg", "fql_alpha", "dsrl_bound"}
# These checks change no value in the data. They are part of the agent.
_AGENTS_CHECKS = {"angles", "quaternions", "parked_entries", "limits"}
_GROUPS = ("env", "algo", "model")


def agent_class(settings: AgentSettings) -> "type[Agent]":
    from reform_pl.agents import Agent  # Here, so that a dry run does not wait for torch.

    try:
        found = get_class(settings.algo.target)
    except (ImportError, ValueError) as error:
        raise UserError(f"algo._target_={settings.algo.target} cannot be imported. Is it on PYTHONPATH?") from error
    if not issubclass(found, Agent):
        raise UserError(f"algo._target_={settings.algo.target} is not a subclass of reform_pl.agents.Agent.")
    return found


def label_of(settings: TrainSettings) -> str | None:
    """What reports call the run's method, if not by its `algo`. A user's class would pass for the one it extends."""
    module, _, kind = settings.algo.target.rpartition(".")
    has_our_name = (CONF_DIR / "algo" / f"{settings.algo.name}.yaml").exists()
    return settings.label or (kind if has_our_name and module.split(".")[0] != "reform_pl" else None)


def agent_options(settings: AgentSettings) -> dict[str, Any]:
    """Every option of the agent, checked, with defaults filled in. Where both have a key, `algo` wins over `model`.

    One that is "auto" stays so, for `Agent.from_data` to settle.
    """
    model = {key: settings.automatic.get(key, one) for key, one in settings.model.options.items()}
    shared = options.AgentOptions.parse(model | {"seed": settings.seed}, prefix="model.")
    given = shared.model_dump() | settings.algo.options | settings.automatic
    ours = getattr(options, f"{settings.algo.target.removeprefix('reform_pl.agents.')}Options", None)
    own = (ours or agent_class(settings).Options).parse(given, prefix="algo.").model_dump(mode="json")
    return own | dict.fromkeys(settings.automatic, "auto")


def learning_settings(settings: TrainSettings) -> dict[str, Any]:
    """All that bears on a result, beside its problem, its seed and its data's values. Runs that share it are pooled."""
    problem = ("env", "task", "algo", "seed", "env.id", "env.suite", "algo._target_")
    found = {key: one for key, one in identity(settings).items() if key not in problem and not key.startswith("data.")}
    return found | data_settings(settings)


def data_settings(settings: TrainSettings) -> dict[str, Any]:
    """`init`, and the keys that say how the data is read and split, unless they are at their defaults."""
    heeded = suite_for(settings.env, settings.task).data_keys - _OF_FINDING
    data = settings.data.model_dump(mode="json", include=set(heeded), exclude_defaults=True)
    # Fine-tuning skips this check of its own accord, and a migration turns both repairs off.
    data["skip_checks"] = sorted({*data.get("skip_checks", ())} - {Check.CONSTANT_REWARDS.key}) or None
    if data.keys() >= (both := {"repair_spikes", "unwrap_angles"}):
        typed = by_key(settings.command or ())
        data = {key: one for key, one in data.items() if key not in both or f"data.{key}" in typed}
    return {key: one for key, one in flattened(data, "data.") if one is not None} | _init(settings)


def _init(settings: TrainSettings) -> dict[str, str]:
    """By the end of its path, and by its weights."""
    name = settings.init and "/".join(settings.init.parts[-2:])
    return {"init": "@".join(filter(None, [name, settings.init_digest]))} if name else {}


def identity(settings: TrainSettings) -> dict[str, Any]:
    """Everything that a continued run must keep, but for the settings of online fine-tuning."""
    tree = {key: one for key, one in settings.dump().items() if not is_free(key) and key not in {*_NOTED, "online"}}
    chosen = {key: one for key, one in agent_options(settings).items() if key != "seed"}
    tree |= {
        "env": settings.env.name,
        "algo": settings.algo.name,
        "algo._target_": settings.algo.target,
        "model": {"batch_size": settings.model.batch_size},
        "data": {key: one for key, one in tree["data"].items() if key not in FREE_DATA_KEYS},
        "optimizer": None if settings.optimizer == ADAM else tree["optimizer"],
    }
    env = settings.env.model_dump(mode="json", exclude={*_LENDING, "name", "observation_keys"}, exclude_defaults=True)
    return (
        {key: one for key, one in flattened(tree) if one is not None or key.startswith(("optimizer.", "scheduler."))}
        | {f"env.{key}": one for key, one in ({"id": None} | env).items()}
        | {f"{settings.group_of(key)}.{key}": one for key, one in chosen.items()}
        | _init(settings)
    )


def flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def conflicts(stored: TrainSettings, given: TrainSettings, fine_tuned: bool, keys: Collection[str] | None) -> list[str]:
    """How `given` differs from a run's own settings: in these `keys`, or with None in all that the run must keep."""
    if given.init and (given.init == stored.init or (given.init_digest or "") == stored.init_digest):
        given = given.model_copy(update={"init": stored.init, "init_digest": stored.init_digest})  # It may have moved.
    if keys is None:
        old, new = identity(stored), identity(given.settled(agent_options(stored)))  # The data is the same, or refused.
    else:
        old, new = identity(stored) | _as_typed(stored), _as_typed(given)
    if stored.init != given.init:
        old["init"], new["init"] = (one.init and str(one.init) for one in (stored, given))
    if fine_tuned:
        old, new = (keys | {"steps": one.steps} | one.online.method for keys, one in ((old, stored), (new, given)))
    differing = [key for key in old | new if new.get(key) not in (old.get(key), "auto")]
    if keys is not None:
        inside = tuple(f"{key}." for key in keys if key not in _GROUPS)
        differing = [key for key in differing if key in keys or key.startswith(inside)]
    return [
        f"{key}: the run has {old.get(key, 'the default')}, the command has {new.get(key, 'the default')}"
        for key in (["algo"] if "algo" in differing else differing)
    ]


def _as_typed(settings: TrainSettings) -> dict[str, Any]:
    """By each key that can be typed, and that a continued run must keep."""
    tree, free = settings.dump(), {f"data.{key}" for key in FREE_DATA_KEYS - {"unwrap_angles"}}
    learned = {key: one for key, one in tree.items() if not is_free(key) and key not in {*_NOTED, "online"}}
    found = {key: one for key, one in flattened(learned) if key not in {*free, "env.steps", "env.observation_keys"}}
    found |= _init(settings)
    found["data.skip_checks"] = sorted(_AGENTS_CHECKS.intersection(settings.data.skip_checks or ()))
    return found | {group: tree[group]["name"] for group in _GROUPS}
