"""From a job to its result: find what faults can be found early, then train."""

import time
from dataclasses import replace
from typing import Any

from reform_pl.config.build import agent_class
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.errors import UserError
from reform_pl.runs.identity import learning_settings
from reform_pl.runs.results import NOT_EVALUATED, provenance
from reform_pl.suites.matching import seeing_as_logged
from reform_pl.training.fitting import fit, prepare_rank
from reform_pl.training.forecast import PAPER_WIDTH, forecast_cpu_time
from reform_pl.training.job import Job
from reform_pl.training.ranks import other_ranks
from reform_pl.training.staging import fit_stages
from reform_pl.vision.options import IMPALA


def complete(job: Job, earlier_result: dict[str, Any] | None) -> dict[str, Any]:
    job.read_checkpoint(earlier_result)
    simulator = job.suite.simulator(job.settings.data)
    if job.settings.online.steps:
        _check_can_practise(job, simulator)
    spaces = _spaces(job, simulator)
    physics = simulator.physics() if simulator else None
    if spaces and spaces.observation_shape:
        _forecast(job, spaces.observation_shape, len(spaces.action_low))
    data, described = job.load_data(spaces)
    if not (spaces and spaces.observation_shape):
        _forecast(job, data.train.observation_shape, data.train.action_dim)
    if simulator and spaces:
        parts = data.train.cameras.parts if data.train.cameras else None
        log = (data.train.observation_shape, parts, data.train.legend)
        simulator = seeing_as_logged(simulator, spaces, *log, job.settings.env.observation_keys)
    agent, settings = job.build_agent(data.train), job.settings
    if settings.online.steps and agent.units.parts and not agent.units.encoder:
        raise UserError("online.steps keeps the features of cameras, not their frames. Give model.vision=keypoints.")

    job.folder.write_settings(settings)
    started = time.monotonic()
    fit_stages(job, agent, data, described["sha256"])
    job.earlier["seconds"] = job.earlier.get("seconds", 0) + time.monotonic() - started
    record = {"env": settings.env.name, "task": settings.task, "algo": settings.algo.name, "data": described}
    with other_ranks(job.hardware.ranks, prepare_rank, settings, spaces, described):
        scores, seconds = fit(job, agent, data, simulator, record | {"simulator": simulator and simulator.dump()})
        # Before the ranks part, which can hang.
        job.folder.write_result(record | {"physics": physics} | _outcome(job, scores, seconds))
    return job.folder.read_result() or {}


def _check_can_practise(job: Job, simulator: Simulator | None) -> None:
    if not (kind := agent_class(job.settings)).uses_rewards or not kind.practises:
        raise UserError(f"online.steps needs a critic, and algo={job.settings.algo.name} has none. Try algo=ifql.")
    if job.hardware.ranks > 1:
        raise UserError("online.steps needs a single process: device.ranks=1.")
    if simulator is None:
        raise UserError(
            "online.steps needs an environment: env.id=ID. For a robot that cannot be called, log what the policy "
            "does, then train again with data.path=[OLD,NEW] init=RUN_FOLDER."
        )


def _spaces(job: Job, simulator: Simulator | None) -> Spaces | None:
    """Making the environment now finds its faults before training, not after."""
    settings = job.settings
    try:
        return replace(simulator, renders=settings.eval.video).spaces() if simulator else None
    except UserError:
        if settings.eval.episodes or settings.online.steps or settings.env.suite == "custom":
            raise
        return None  # A benchmark's data can be trained on without its simulator.


def _forecast(job: Job, observation_shape: tuple[int, ...], action_dim: int) -> None:
    settings, updates = job.settings, job.schedule.last - job.first_step
    if len(observation_shape) > 1 and job.options["vision"] != IMPALA:
        return
    if updates and job.hardware.accelerator == "cpu" and max(job.options["hidden_dims"]) >= PAPER_WIDTH:
        options: dict[str, Any] = job.options | job.kept | settings.automatic
        stand_in = agent_class(settings)(observation_shape, action_dim, **options)
        forecast_cpu_time(stand_in, settings.model.batch_size, updates)


def _outcome(job: Job, scores: dict[int, dict[str, Any]], seconds: float) -> dict[str, Any]:
    online = job.settings.online
    return {
        "seed": job.settings.seed,
        "steps": job.schedule.offline,
        **({"online_steps": online.steps} if online.steps else {}),
        "eval": scores.get(job.schedule.last, NOT_EVALUATED),
        "curve": [
            {"step": step} | {key: value for key, value in entry.items() if key != "returns"}
            for step, entry in sorted(scores.items())
        ],
        "settings": learning_settings(job.settings) | (online.method if online.steps else {}),
        **({"automatic": job.automatic} if job.automatic else {}),
        "device": job.hardware.accelerator,
        "wall_seconds": round(seconds, 1),
        **provenance(),
    }
