"""Which settings make a run the run that it is."""

from typing import Any

from reform_pl.config.build import agent_class, agent_options
from reform_pl.config.settings import TrainSettings
from reform_pl.support.validation import ADDED

# The source and path of the data are free, because its checksum is compared.
FREE_DATA_KEYS = {"source", "path", "dir", "workers", "url", "timeout", "retries", "fallback_episodes"}
# So are the checks: what they make of the log is compared.
FREE_DATA_KEYS |= {"message_types", "skip_checks", "repair_spikes", "unwrap_angles"}


def learning_settings(settings: TrainSettings) -> dict[str, Any]:
    """The algorithm's hyperparameters, by the keys that set them. Runs that share these can be pooled."""
    options = agent_options(settings)
    del options["seed"]
    for key, field in agent_class(settings).Options.model_fields.items():
        if ADDED in field.metadata and options[key] == (list(field.default) if field.default == () else field.default):
            del options[key]
    named = {f"{settings.group_of(key)}.{key}": value for key, value in options.items()}
    started = {"init": True} if settings.init else {}
    return {"model.batch_size": settings.model.batch_size, **named, **_changed_environment(settings), **started}


def _changed_environment(settings: TrainSettings) -> dict[str, Any]:
    changes = settings.env.model_dump(include={"options", "horizon", "frame_stack", "mirror"}, exclude_defaults=True)
    return {f"env.{key}": value for key, value in changes.items()}


def identity(settings: TrainSettings) -> dict[str, Any]:
    """Everything that a continued run must keep."""
    data = settings.data.model_dump(mode="json", exclude=FREE_DATA_KEYS)
    data |= {f"columns.{field}": names for field, names in data.pop("columns").items()}
    data = {key: value for key, value in data.items() if value is not None and value is not False}
    return {
        "env": settings.env.name,
        "env.id": settings.env.id,
        "task": settings.task,
        "algo": settings.algo.name,
        "algo._target_": settings.algo.target,
        "seed": settings.seed,
        **learning_settings(settings),
        **{f"data.{key}": value for key, value in data.items()},
    }


def conflicts(stored: TrainSettings, given: TrainSettings, *, practised: bool = False) -> list[str]:
    given = given.settled(agent_options(stored))  # The data is the same, or is refused.
    if given.steps == "auto":
        given = given.model_copy(update={"steps": stored.steps})
    old, new = identity(stored), identity(given)
    if practised:
        old, new = (keys | {"steps": one.steps} | one.online.method for keys, one in ((old, stored), (new, given)))
    if old["algo"] != new["algo"]:
        return [f"algo: the run has {old['algo']}, the command has {new['algo']}"]
    return [
        f"{key}: the run has {old.get(key, 'the default')}, the command has {new.get(key, 'the default')}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]
