"""What `python -m reform_pl.train` does for each job before it needs torch, so that a mistake is answered at once."""

import logging
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from reform_pl.envs.registry import suite_for
from reform_pl.runs.cli import is_stacked, wants_scores
from reform_pl.runs.code import plugins_of, with_its_code
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.resolve import Command, resolve_settings, resume_settings, with_its_source
from reform_pl.runs.secrets import to_share
from reform_pl.runs.settings import ADAM, TrainSettings
from reform_pl.training.devices import Devices
from reform_pl.training.schedule import Schedule, with_steps
from reform_pl.training.search import worst_score
from reform_pl.utils.errors import Diverged, UserError, printable

log = logging.getLogger(__name__)

Result = dict[str, Any]
DIVERGED: Result = {}  # What such a run of a stack has in place of one.


def run(config: DictConfig) -> TrainSettings | float | None:
    """Gives the job's score, for a sweeper such as Optuna's. The stacked launcher gets its settings, to train later."""
    command = Command.of(config)
    settings = resume_settings(with_its_source(resolve_settings(config, command), command), command)
    if settings.dry_run:
        print(describe_job(settings))
        return None
    if wants_scores() and not (
        settings.eval.episodes and suite_for(settings.env, settings.task).simulator(settings.data)
    ):
        raise UserError("This sweeper needs a score from each run, so give it a simulator and eval.episodes above 0.")
    worst = worst_score(HydraConfig.get()) if wants_scores() else None
    if is_stacked():
        return settings
    check_settings(settings)
    from reform_pl.training.run import train

    try:
        return score_of(settings, train(settings), wants_scores())
    except Diverged as error:
        if worst is None:
            raise
        log.warning("%s The search goes on.", error)
        return worst


def score_of(settings: TrainSettings, result: Result, is_needed: bool) -> float | None:
    if (score := result["eval"].get(settings.score)) is None and is_needed:
        raise UserError(f"This environment gives no {settings.score}. Use score=return_mean.")
    return score


def describe_job(settings: TrainSettings) -> str:
    """One line on what `train` would find, after the same checks of the settings. Nothing is written."""
    check_settings(settings)
    hardware = Devices(settings.device, settings.model.batch_size)
    (folder := RunFolder.of(settings)).check_continues(settings)
    with_its_code(settings)
    result = folder.read_result()
    state = "finished" if result and is_finished(settings, result) else "begun" if folder.has_trained else "new"
    updates = Schedule(with_steps(settings, result and result["data"])).last
    device = f"{hardware.ranks} x " * (hardware.ranks > 1) + f"{hardware.accelerator} in {hardware.precision}"
    data = suite_for(settings.env, settings.task).describe(settings.data)
    return printable(f"{state:<8} {updates:>10,} updates  {device}  {data}  {folder.path}")


def check_settings(settings: TrainSettings) -> None:
    """A mistake in them is found before any folder is made."""
    if settings.logger or settings.callbacks or settings.trainer or settings.scheduler or settings.optimizer != ADAM:
        from reform_pl.training.assembling import check_parts

        check_parts(settings)
    plugins_of(settings)


def is_finished(settings: TrainSettings, result: dict[str, Any]) -> bool:
    folder, given = RunFolder.of(settings), with_steps(settings, result["data"])
    stored, asked, played = folder.read_settings(), settings.eval.episodes, result["eval"]["episodes"]
    places = [(one.data.source, one.data.paths, one.env.observation_keys) for one in (stored, settings)]
    is_evaluated = asked in (0, played) or not (
        played or suite_for(settings.env, settings.task).simulator(settings.data)
    )
    wanted = given.steps, settings.online.steps
    reached: tuple[int, ...] = result["steps"], result.get("online_steps", 0)
    if "stopped_short_of" in result:  # Without whatever stopped it, it goes on.
        ours, theirs = to_share(settings), to_share(stored)
        is_alike = (ours.callbacks, ours.trainer) == (theirs.callbacks, theirs.trainer)
        reached = tuple(result["stopped_short_of"]) if is_alike else ()
    if reached == wanted and (stored.steps, stored.online.steps) != wanted and folder.checkpoint.exists():
        from reform_pl.storage.checkpoints import read_checkpoint

        # An extension was begun, and may have replaced the weights.
        reached = reached if read_checkpoint(folder.checkpoint)["global_step"] <= Schedule(given).last else ()
    return reached == wanted and places[0] == places[1] and is_evaluated
