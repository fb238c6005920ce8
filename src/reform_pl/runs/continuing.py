"""A run continues from its own stored settings, whatever the defaults have become since it began."""

import logging

from reform_pl.runs.folder import RunFolder
from reform_pl.runs.identity import FREE_DATA_KEYS, conflicts, identity
from reform_pl.runs.naming import by_key
from reform_pl.runs.resolve import Command
from reform_pl.runs.settings import TrainSettings

log = logging.getLogger(__name__)


def as_begun(given: TrainSettings, command: Command) -> TrainSettings:
    """What the run learns by as it is stored, and what may change between starts as it is given.

    Only what the user has said can conflict with it: the keys on the command line, or all of them if the command names
    another experiment or configs of the user's own, whose edits must not be passed over.
    """
    folder, typed = RunFolder.of(given), by_key(command.overrides)
    if command.has_own_configs or not (folder.config.exists() and folder.has_trained):
        return given
    stored, fine_tuned = folder.read_settings(), folder.has_fine_tuned
    if "experiment" in typed and typed["experiment"] != by_key(stored.command or ()).get("experiment"):
        return given
    folder.check_continues(given, typed)

    said = {key for key in FREE_DATA_KEYS if f"data.{key}" in typed}
    said |= {"source", "path"} if said & {"source", "path"} else set()
    kept = {key: getattr(stored, key) for key in ("env", "task", "algo", "model", "seed", "init", "command")}
    kept["from_data"] = given.from_data if stored.from_data is None else stored.from_data
    kept["data"] = stored.data.model_copy(update={key: getattr(given.data, key) for key in said})
    if "env.observation_keys" in typed:
        kept["env"] = stored.env.model_copy(update={"observation_keys": given.env.observation_keys})
    if fine_tuned:
        free = {key for key in ("steps", "eval_every", "timeout") if f"online.{key}" in typed}
        kept["online"] = stored.online.model_copy(update=given.online.model_dump(include=free))
    if differences := conflicts(stored, given, fine_tuned, [*identity(stored), "model", *stored.online.method]):
        log.warning("This run keeps the settings that it began with. Another run_dir gets the command's.")
        log.warning("%s", "\n".join(differences[:5]), extra={"label": "Kept"})
    if (differences or fine_tuned) and "steps" not in typed:
        kept["steps"] = stored.steps
    return given.model_copy(update=kept)
