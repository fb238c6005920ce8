"""Starting, continuing and finishing a run."""

import logging
import shlex
from typing import Any

from reform_pl.config.settings import TrainSettings
from reform_pl.errors import printable
from reform_pl.evaluation.metrics import describe_scores
from reform_pl.runs.folder import RunFolder
from reform_pl.support.console import duration, silence_third_parties
from reform_pl.training.completing import complete
from reform_pl.training.job import Job

log = logging.getLogger(__name__)


def train(settings: TrainSettings) -> dict[str, Any]:
    """Bring the run in `settings.run_dir` to `settings.steps` updates, and return its result."""
    silence_third_parties()  # Importing Lightning has reset its log levels.
    job = Job(settings)
    log.info("Run: %s", job.folder.path)
    with job.folder.lock(), job.hardware.configured():
        job.folder.check_continues(settings)
        result = job.folder.read_result()
        if result and job.is_answered_by(result):
            job.check_data_file(result)
            log.info("This run is already finished. A larger `steps` would extend it.")
        else:
            result = complete(job, result)
    _summarize(result, job.folder)
    return result


def describe_job(settings: TrainSettings) -> str:
    """One line on what `train` would find, after the same checks of the settings. Nothing is written."""
    job = Job(settings)
    job.folder.check_continues(settings)
    result = job.folder.read_result()
    state = (
        "finished" if result and job.is_answered_by(result) else "begun" if job.folder.checkpoint.exists() else "new"
    )
    return f"{state:<8} {job.schedule.last:>10,} updates  {printable(str(job.folder.path))}"


def _summarize(result: dict[str, Any], folder: RunFolder) -> None:
    scores = describe_scores(result["eval"]) if result["eval"]["episodes"] else "not evaluated in a simulator"
    practice = f" and {result['online_steps']:,} steps of practice" if "online_steps" in result else ""
    log.info(
        "\n%s on %s, task %s, seed %s: %s.\n%s updates on %s data%s in %s.\n"
        "Run folder: %s\nCurves: tensorboard --logdir %s",
        *(result["algo"], result["env"], result["task"], result["seed"], scores),
        *(f"{result['steps']:,}", result["data"]["source"], practice, duration(result.get("wall_seconds", 0))),
        *(folder.path, shlex.quote(str(folder.path))),
    )
