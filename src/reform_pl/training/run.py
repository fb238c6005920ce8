"""Starting, continuing and finishing a run."""

import logging
import shlex
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from omegaconf import DictConfig

from reform_pl.data.formats.opening import matching_paths
from reform_pl.envs.registry import suite_for
from reform_pl.evaluation.rollouts import describe_scores
from reform_pl.runs.cli import is_stacked, report_failure, wants_scores
from reform_pl.runs.code import with_its_code
from reform_pl.runs.folder import NOT_EVALUATED, RunFolder, provenance
from reform_pl.runs.identity import agent_options, learning_settings
from reform_pl.runs.resolve import Command, as_begun, resolve_settings, with_its_source
from reform_pl.runs.secrets import to_share
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.assembling import check_parts
from reform_pl.training.fitting import Trained, fit, prepare_rank
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, load_data, prepare, with_steps
from reform_pl.training.ranks import other_ranks
from reform_pl.training.schedule import Schedule
from reform_pl.training.stacking.member import CannotStack, why_alone
from reform_pl.training.stacking.stack import sharing_data, train_together
from reform_pl.utils.console import duration, silence_third_parties
from reform_pl.utils.errors import UserError, printable

log = logging.getLogger(__name__)

Result = dict[str, Any]


def run(config: DictConfig) -> TrainSettings | float | None:
    """What `python -m reform_pl.train` does for each job. It gives the job's score, for a sweeper such as Optuna's.

    The stacked launcher gets its settings instead, to train it later.
    """
    command = Command.of(config)
    settings = as_begun(with_its_source(resolve_settings(config, command), command), command)
    if settings.dry_run:
        print(describe_job(settings))
        return None
    if wants_scores() and not (
        settings.eval.episodes and suite_for(settings.env, settings.task).simulator(settings.data)
    ):
        raise UserError("This sweeper needs a score from each run, so give it a simulator and eval.episodes above 0.")
    return settings if is_stacked() else score_of(settings, train(settings), wants_scores())


def score_of(settings: TrainSettings, result: Result, is_needed: bool) -> float | None:
    if (score := result["eval"].get(settings.score)) is None and is_needed:
        raise UserError(f"This environment gives no {settings.score}. Use score=return_mean.")
    return score


def train(settings: TrainSettings) -> Result:
    """Bring the run in `settings.run_dir` to `settings.steps` updates, and return its result."""
    silence_third_parties()  # Importing Lightning has reset its log levels.
    hardware = _checked_hardware(settings)
    with RunFolder.of(settings).lock(), hardware.configured():
        if not isinstance(job := _start(settings, hardware), Job):
            return job
        # As a stack of one, a run's whole update is a single CUDA graph.
        if hardware.captures and settings.compile and not why_alone(job):
            ((_, outcome),) = train_together([job])
            return _conclude(job, outcome)
        return _complete(job)


def train_stacked(stack: Sequence[TrainSettings]) -> list[Result | None]:
    """`train` for runs that differ in seed and task. One that fails says why, and has no result."""
    silence_third_parties()
    results: dict[int, Result] = {}
    together: dict[int, Job] = {}
    with ExitStack() as held:
        hardware = None
        for place, settings in enumerate(stack):
            with report_failure(settings.run_dir):
                _check_settings(settings)
                if not hardware:
                    hardware = Hardware(settings.device, settings.model.batch_size)
                    held.enter_context(hardware.configured())
                held.enter_context(RunFolder.of(settings).lock())
                if not isinstance(job := _start(settings, hardware), Job):
                    results[place] = job
                elif reason := why_alone(job):
                    log.info("This run trains by itself, because %s.", reason)
                    results[place] = _complete(job)
                else:
                    together[place] = sharing_data(job, list(together.values()))
        for job, outcome in train_together(list(together.values())):
            with report_failure(job.settings.run_dir):
                results[next(place for place, one in together.items() if one is job)] = _conclude(job, outcome)
    return [results.get(place) for place in range(len(stack))]


def describe_job(settings: TrainSettings) -> str:
    """One line on what `train` would find, after the same checks of the settings. Nothing is written."""
    hardware = _checked_hardware(settings)
    (folder := RunFolder.of(settings)).check_continues(settings)
    with_its_code(settings)
    result = folder.read_result()
    state = "finished" if result and _is_finished(settings, result) else "begun" if folder.has_trained else "new"
    updates = Schedule(with_steps(settings, result and result["data"])).last
    device = f"{hardware.ranks} x " * (hardware.ranks > 1) + f"{hardware.accelerator} in {hardware.precision}"
    data = suite_for(settings.env, settings.task).describe(settings.data)
    return printable(f"{state:<8} {updates:>10,} updates  {device}  {data}  {folder.path}")


def _check_settings(settings: TrainSettings) -> None:
    """A mistake in them is found before any folder is made."""
    agent_options(settings)
    check_parts(settings)


def _checked_hardware(settings: TrainSettings) -> Hardware:
    _check_settings(settings)
    return Hardware(settings.device, settings.model.batch_size)


def _is_finished(settings: TrainSettings, result: dict[str, Any]) -> bool:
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
        # An extension was begun, and may have replaced the weights.
        reached = reached if read_checkpoint(folder.checkpoint)["global_step"] <= Schedule(given).last else ()
    return reached == wanted and places[0] == places[1] and is_evaluated


def _start(settings: TrainSettings, hardware: Hardware) -> Job | Result:
    """What there is to train, or the result of a run that is finished. The caller holds the folder's lock."""
    folder = RunFolder.of(settings)
    log.info("Run: %s", folder.path)
    folder.check_continues(settings)
    settings, result = with_its_code(settings), folder.read_result()
    if result and _is_finished(settings, result):
        if settings.accept_edits:
            folder.write_settings(folder.read_settings().model_copy(update={"code": settings.code}))
        if settings.data.path and all(map(matching_paths, settings.data.paths)):  # It may have grown since.
            checkpoint = read_checkpoint(folder.checkpoint) if folder.checkpoint.exists() else {}
            load_data(settings, suite_for(settings.env, settings.task), None, result["data"], checkpoint)
        log.info("This run is already finished. A larger `steps` would extend it.")
        _summarize(result, folder)
        return result
    if result and not folder.checkpoint.exists():
        raise UserError(f"{folder.path} is finished and has lost its checkpoint. Use another run_dir.")
    job = prepare(settings, hardware)
    folder.write_settings(job.settings)
    return job


def _conclude(job: Job, outcome: Trained | Exception) -> Result:
    """For a job that has left its stack."""
    if isinstance(outcome, CannotStack):  # It goes on from its checkpoint, since the stack has used its agent.
        return _complete(prepare(job.settings, job.hardware, job.record))
    if isinstance(outcome, Exception):
        raise outcome
    return _write_result(job, outcome)


def _complete(job: Job) -> Result:
    with other_ranks(job.hardware.ranks, prepare_rank, job.settings, job.record):
        return _write_result(job, fit(job))  # Before the ranks part, which can hang.


def _write_result(job: Job, trained: Trained) -> Result:
    settings, online, folder = job.settings, job.settings.online, RunFolder.of(job.settings)
    learned = learning_settings(settings) | (online.method if online.steps else {})
    lengths: Result = {"steps": settings.steps, **({"online_steps": online.steps} if online.steps else {})}
    if trained.last < (schedule := Schedule(settings)).last:
        log.info("The Trainer was told to stop after update %s.", f"{trained.last:,}")
        lengths = {"steps": min(trained.last, schedule.offline), "stopped_short_of": [settings.steps, online.steps]}
        if trained.last > schedule.offline:
            lengths["online_steps"] = round((trained.last - schedule.offline) / online.updates_per_step)
    result = job.description | {
        "physics": job.simulator and job.simulator.physics(),
        "seed": settings.seed,
        **lengths,
        "skipped_updates": trained.skipped,
        "eval": trained.scores.get(trained.last, NOT_EVALUATED),
        "curve": [
            {"step": step} | {key: value for key, value in entry.items() if key != "returns"}
            for step, entry in sorted(trained.scores.items())
        ],
        "settings": learned | {f"code.{module}": digest for module, digest in (settings.code or {}).items()},
        **({"automatic": settings.from_data} if settings.from_data else {}),
        "device": job.hardware.accelerator,
        "wall_seconds": round(trained.seconds, 1),
        **provenance(),
    }
    folder.write_result(result)
    _summarize(result, folder)
    return result


def _summarize(result: dict[str, Any], folder: RunFolder) -> None:
    scores = describe_scores(result["eval"]) if result["eval"]["episodes"] else "not evaluated in a simulator"
    online = f" and {result['online_steps']:,} steps of online fine-tuning" if "online_steps" in result else ""
    if skipped := result.get("skipped_updates"):
        online += f", of which {skipped:,} were skipped as not finite,"
    log.info(
        "\n%s on %s, task %s, seed %s: %s.\n%s updates on %s data%s in %s.\n"
        "Run folder: %s\nCurves: tensorboard --logdir %s",
        *(result["algo"], result["env"], result["task"], result["seed"], scores),
        *(f"{result['steps']:,}", result["data"]["source"], online, duration(result.get("wall_seconds", 0))),
        *(folder.path, shlex.quote(str(folder.path))),
    )
