"""Starting, continuing and finishing a run."""

import logging
import shlex
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from lightning import Callback
from omegaconf import DictConfig

from reform_pl.data.formats.opening import matching_paths
from reform_pl.data.module import TransitionsDataModule
from reform_pl.envs.pool import Pool
from reform_pl.envs.registry import suite_for
from reform_pl.envs.suite import Record
from reform_pl.evaluation.rollouts import Rollouts, describe_scores
from reform_pl.runs.folder import NOT_EVALUATED, RunFolder, provenance
from reform_pl.runs.identity import agent_options, identity, learning_settings
from reform_pl.runs.resolve import Command, as_begun, resolve_settings, with_its_source
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.checkpointing import Checkpointer, StageProgress
from reform_pl.training.evaluator import Evaluator
from reform_pl.training.fine_tuning import FineTuningData
from reform_pl.training.hardware import Hardware
from reform_pl.training.job import Job, load_data, prepare, with_steps
from reform_pl.training.monitoring import EventsLogger, ProgressBar
from reform_pl.training.ranks import other_ranks
from reform_pl.training.schedule import Schedule
from reform_pl.utils.console import duration, silence_third_parties
from reform_pl.utils.errors import UserError, printable
from reform_pl.utils.signals import StopSignals

log = logging.getLogger(__name__)


def run(config: DictConfig) -> None:
    """What `python -m reform_pl.train` does for each job."""
    command = Command.of(config)
    settings = as_begun(with_its_source(resolve_settings(config, command), command), command)
    if settings.dry_run:
        print(describe_job(settings))
    else:
        train(settings)


def train(settings: TrainSettings) -> dict[str, Any]:
    """Bring the run in `settings.run_dir` to `settings.steps` updates, and return its result."""
    silence_third_parties()  # Importing Lightning has reset its log levels.
    folder, hardware = RunFolder.of(settings), _checked_hardware(settings)
    log.info("Run: %s", folder.path)
    with folder.lock(), hardware.configured():
        folder.check_continues(settings)
        result = folder.read_result()
        if result and _is_finished(settings, result):
            if settings.data.path and all(map(matching_paths, settings.data.paths)):  # It may have grown since.
                load_data(settings, suite_for(settings.env, settings.task), None, result["data"])
            log.info("This run is already finished. A larger `steps` would extend it.")
        elif result and not folder.checkpoint.exists():
            raise UserError(f"{folder.path} is finished and has lost its checkpoint. Use another run_dir.")
        else:
            result = _complete(settings, hardware, folder)
    _summarize(result, folder)
    return result


def describe_job(settings: TrainSettings) -> str:
    """One line on what `train` would find, after the same checks of the settings. Nothing is written."""
    _checked_hardware(settings)
    (folder := RunFolder.of(settings)).check_continues(settings)
    result = folder.read_result()
    state = "finished" if result and _is_finished(settings, result) else "begun" if folder.has_trained else "new"
    updates = Schedule(with_steps(settings, result and result["data"])).last
    return f"{state:<8} {updates:>10,} updates  {printable(str(folder.path))}"


def _checked_hardware(settings: TrainSettings) -> Hardware:
    agent_options(settings)  # A mistake in them is found before any folder is made.
    return Hardware(settings.device, settings.model.batch_size)


def _is_finished(settings: TrainSettings, result: dict[str, Any]) -> bool:
    stored, asked, played = RunFolder.of(settings).read_settings(), settings.eval.episodes, result["eval"]["episodes"]
    places = [(one.data.source, one.data.paths, one.env.observation_keys) for one in (stored, settings)]
    is_evaluated = asked in (0, played) or not (
        played or suite_for(settings.env, settings.task).simulator(settings.data)
    )
    wanted = with_steps(settings, result["data"]).steps, settings.online.steps
    return (result["steps"], result.get("online_steps", 0)) == wanted and places[0] == places[1] and is_evaluated


def _complete(given: TrainSettings, hardware: Hardware, folder: RunFolder) -> dict[str, Any]:
    job = prepare(given, hardware)
    settings, online, physics = job.settings, job.settings.online, job.simulator and job.simulator.physics()
    folder.write_settings(settings)
    record = {"env": settings.env.name, "task": settings.task, "algo": settings.algo.name, "data": job.record}
    with other_ranks(hardware.ranks, prepare_rank, settings, job.record):
        scores, seconds = fit(job, record | {"simulator": job.simulator and job.simulator.dump()})
        result = record | {
            "physics": physics,
            "seed": settings.seed,
            "steps": settings.steps,
            **({"online_steps": online.steps} if online.steps else {}),
            "eval": scores.get(Schedule(settings).last, NOT_EVALUATED),
            "curve": [
                {"step": step} | {key: value for key, value in entry.items() if key != "returns"}
                for step, entry in sorted(scores.items())
            ],
            "settings": learning_settings(settings) | (online.method if online.steps else {}),
            **({"automatic": settings.from_data} if settings.from_data else {}),
            "device": hardware.accelerator,
            "wall_seconds": round(seconds, 1),
            **provenance(),
        }
        folder.write_result(result)  # Before the ranks part, which can hang.
    return result


def _summarize(result: dict[str, Any], folder: RunFolder) -> None:
    scores = describe_scores(result["eval"]) if result["eval"]["episodes"] else "not evaluated in a simulator"
    online = f" and {result['online_steps']:,} steps of online fine-tuning" if "online_steps" in result else ""
    log.info(
        "\n%s on %s, task %s, seed %s: %s.\n%s updates on %s data%s in %s.\n"
        "Run folder: %s\nCurves: tensorboard --logdir %s",
        *(result["algo"], result["env"], result["task"], result["seed"], scores),
        *(f"{result['steps']:,}", result["data"]["source"], online, duration(result.get("wall_seconds", 0))),
        *(folder.path, shlex.quote(str(folder.path))),
    )


def fit(job: Job, record: dict[str, Any] | None) -> tuple[dict[int, dict[str, Any]], float]:
    """Train to the last update. Returns the scores by update, and the run's wall time in seconds.

    Each checkpoint carries the `record`. A further rank has none, and neither reports nor evaluates.
    """
    settings, simulator, online = job.settings, job.simulator, job.settings.online
    folder, schedule, cores = RunFolder.of(settings), Schedule(settings), job.hardware.cores()
    logger, timeout = EventsLogger(folder.path, job.first_step), online.timeout if online.steps else None
    data = TransitionsDataModule(job.training, job.validation, batch_size=job.hardware.batch_size, seed=settings.seed)
    with ExitStack() as stack:
        signals, rollouts = stack.enter_context(StopSignals()), None
        stack.callback(logger.finalize, "stopped")
        if simulator and settings.eval.episodes:
            rollouts = Rollouts(simulator, settings.eval.episodes, settings.eval.envs, cores, timeout)
            stack.enter_context(closing(rollouts))
        if simulator and online.steps:
            pool = Pool(simulator, online.envs, cores == 1 and simulator.can_share_a_process, timeout)
            data = FineTuningData(job, stack.enter_context(closing(pool)), signals)
        checkpointer = Checkpointer(schedule, signals, record or {}, job.earlier_seconds)
        evaluator = Evaluator(job, data, rollouts, signals)
        callbacks: list[Callback] = [checkpointer]
        if record:
            callbacks = [ProgressBar(schedule.files_at), checkpointer, evaluator]
            for stage in job.agent.stages():
                stage.checkpoint = StageProgress(stage, folder.stages, identity(settings), job.record["sha256"])
        if record and not job.first_step:
            logger.describe_run(identity(settings), ("eval/success", "eval/return_mean"))
        trainer = job.hardware.trainer(schedule.last, callbacks, logger, settings.log.every)
        trainer.fit(job.agent, datamodule=data, ckpt_path=folder.checkpoint if job.first_step else None)
    return evaluator.scores, checkpointer.seconds


def prepare_rank(rank: int, settings: TrainSettings, began_on: Record) -> Callable[[], None]:
    """A further rank of a run whose folder and data rank 0 has already checked."""
    logging.getLogger("reform_pl").setLevel(logging.ERROR)
    job = prepare(settings, Hardware(settings.device, settings.model.batch_size), began_on)

    def follow() -> None:
        with job.hardware.configured(rank):
            fit(job, None)

    return follow
