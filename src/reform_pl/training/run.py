"""Starting, continuing and finishing a run."""

import logging
import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from reform_pl.data.formats.opening import matching_paths
from reform_pl.envs.registry import suite_for
from reform_pl.evaluation.rollouts import describe_scores
from reform_pl.runs.cli import report_failure
from reform_pl.runs.code import with_its_code
from reform_pl.runs.folder import NOT_EVALUATED, RunFolder, provenance
from reform_pl.runs.identity import label_of, learning_settings
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.command import DIVERGED, Result, check_settings, is_finished
from reform_pl.training.fitting import Trained, fit, prepare_rank
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, load_data, prepare
from reform_pl.training.ranks import other_ranks
from reform_pl.training.schedule import Schedule
from reform_pl.training.stacking.member import why_alone
from reform_pl.training.stacking.stack import sharing_data, train_together
from reform_pl.utils.console import duration, silence_third_parties
from reform_pl.utils.errors import Diverged, UserError

log = logging.getLogger(__name__)


def train(settings: TrainSettings) -> Result:
    """Bring the run in `settings.run_dir` to `settings.steps` updates, and return its result."""
    silence_third_parties()  # Importing Lightning has reset its log levels.
    hardware = Hardware(settings.device, settings.model.batch_size)
    with RunFolder.of(settings).lock(), hardware.configured():
        if not isinstance(job := _start(settings, hardware), Job):
            return job
        return _complete(job)


def train_stacked(stack: Sequence[TrainSettings]) -> list[Result | None]:
    """`train` for runs that differ in seed and task. One that fails says why, and has no result."""
    silence_third_parties()
    results: dict[int, Result] = {}
    together: dict[int, Job] = {}

    @contextmanager
    def failing_alone(place: int) -> Iterator[None]:
        with report_failure(stack[place].run_dir):
            try:
                yield
            except Diverged:
                results[place] = DIVERGED
                raise

    with ExitStack() as held:
        hardware = None
        for place, settings in enumerate(stack):
            with failing_alone(place):
                check_settings(settings)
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
            with failing_alone(place := next(place for place, one in together.items() if one is job)):
                results[place] = _conclude(job, outcome)
    return [results.get(place) for place in range(len(stack))]


def _start(settings: TrainSettings, hardware: Hardware) -> Job | Result:
    """What there is to train, or the result of a run that is finished. The caller holds the folder's lock."""
    folder = RunFolder.of(settings)
    log.info("Run: %s", folder.path)
    folder.check_continues(settings)
    settings, result = with_its_code(settings), folder.read_result()
    if not settings.label and folder.config.exists():
        settings = settings.model_copy(update={"label": folder.read_settings().label})
    if result and is_finished(settings, result):
        if settings.accept_edits:
            folder.write_settings(folder.read_settings().model_copy(update={"code": settings.code}))
        if (label := label_of(settings)) != result.get("label"):
            folder.write_settings(folder.read_settings().model_copy(update={"label": settings.label}))
            folder.write_result(result := result | {"label": label})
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


def _conclude(job: Job, outcome: Trained | Exception | None) -> Result:
    """For a job that has left its stack."""
    if outcome is None:  # It goes on from its checkpoint, since the stack has used its agent.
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
        **({"label": label} if (label := label_of(settings)) else {}),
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
        *(result.get("label", result["algo"]), result["env"], result["task"], result["seed"], scores),
        *(f"{result['steps']:,}", result["data"]["source"], online, duration(result.get("wall_seconds", 0))),
        *(folder.path, shlex.quote(str(folder.path))),
    )
