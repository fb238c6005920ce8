"""From a stored run to a warm server."""

import asyncio
import copy
import gc
import logging
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from reform_pl.data.formats.served import RecordingLayout
from reform_pl.data.schema import Naming, labels
from reform_pl.data.transitions import Transitions
from reform_pl.deploy.limits import logged_range
from reform_pl.deploy.policy import Policy
from reform_pl.deploy.safety import SafePolicy
from reform_pl.deploy.serving.recorder import recording
from reform_pl.deploy.serving.server import Server, key_for
from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.wire import PROTOCOL_VERSION, packed, unpacked
from reform_pl.runs.settings import ServeSettings
from reform_pl.runs.stored import StoredRun
from reform_pl.utils.console import without_warnings
from reform_pl.utils.errors import UserError
from reform_pl.utils.threads import torch_threads

log = logging.getLogger(__name__)

_WARM_UP_CALLS, _PROBES = 20, 3
_PAUSE_IN_CHUNKS = 3


def serve(settings: ServeSettings) -> None:
    key = key_for(settings.host)
    run = StoredRun(settings.run, settings.plugin, settings.candidates)
    agent = run.agent
    if settings.play:
        if settings.play > agent.options.chunk:
            raise UserError(f"play={settings.play} is more than the {agent.options.chunk} actions of this run's chunk.")
        agent.options = agent.options.model_copy(update={"play": settings.play})
    data = None if agent.preprocessor.stats.max_step or settings.max_step is not None else _own_log(run)
    safe = SafePolicy(Policy(agent), max_step=settings.max_step, tolerance=settings.tolerance, data=data)
    del data
    if settings.record and safe.policy.tasks:
        raise UserError("record does not work with a policy of several tasks, since a recording has no task in it.")
    about = description(safe)
    pause = max(settings.pause, _PAUSE_IN_CHUNKS * about["chunk"] / (about["rate"] or float("inf")))
    about |= {"format_version": PROTOCOL_VERSION, "run": run.description, "recording": bool(settings.record)}
    about |= {"pause": pause, "max_message_bytes": round(1e6 * settings.max_message_mb)}
    log.info("It takes %s.", ", ".join(f"{name} {part['shape']}" for name, part in about["observations"].items()))
    steps = ", ".join(f"{step:.3g}" for step in safe.limits.max_step)
    log.info(
        "It gives %d x %d actions, which change by at most [%s] a step.", about["chunk"], len(safe.limits.low), steps
    )

    with ExitStack() as stack:
        recorder = stack.enter_context(recording(settings.record, recorded_layout(safe))) if settings.record else None
        stack.enter_context(torch_threads(settings.threads))
        lenient = copy.copy(safe)
        lenient.tolerance = None
        about["slowest_seconds"] = _warm_up(Session(lenient, 0, pause, None), about)
        log.info("An answer takes up to %.2g s.", about["slowest_seconds"])
        server = Server(about, partial(Session, safe, settings.seed, pause, recorder), key)
        asyncio.run(server.run(settings.host, settings.port))
    log.info("Stopped.")


def _own_log(run: StoredRun) -> Transitions | None:
    """For a checkpoint that has no limits on a step. No benchmark is fetched or collected for this."""
    try:
        return run.load_data()[0] if run.folder.config.exists() and run.folder.read_settings().data.path else None
    except UserError as error:
        raise UserError(
            f"This run has not stored its limits, and its log cannot be read. Give max_step.\n{error}"
        ) from error


def _warm_up(session: Session, about: dict[str, Any]) -> float:
    """Gives the seconds of a slow answer. A plan takes longest for a new goal from which every part is away."""
    rng, seconds, frame = np.random.default_rng(0), [], packed(blank_observation(about))
    with without_warnings():  # That the observation is unlike the log's.
        for _ in range(_WARM_UP_CALLS):
            packed(session.answer(unpacked(frame)) or {})
        for _ in range(_PROBES):
            frame, started = packed(blank_observation(about, rng)), time.perf_counter()
            packed(session.answer(unpacked(frame)) or {})
            seconds.append(time.perf_counter() - started)
    gc.collect()
    gc.freeze()  # A full collection of all that torch has imported would outlast several ticks.
    return float(np.median(seconds))


def recorded_layout(safe: SafePolicy) -> RecordingLayout:
    """Under the log's names, with one frame of a stack."""
    agent, stack = safe.policy.agent, safe.stats.frame_stack
    shape, parts, schema = agent.preprocessor.observation_shape, agent.preprocessor.parts, agent.preprocessor.schema
    states: Naming = schema.sensed if schema else safe.policy.observer.naming
    cameras: dict[str, list[Any]] = {}
    if parts:
        cameras = {name: [*parts.size, count, parts.depths.get(name, "uint8")] for name, count in parts.cameras.items()}
    elif len(shape) == 3:
        states, cameras = {}, {"observations": [*shape[:2], shape[2] // stack, "uint8"]}
    elif len(labels(states)) != safe.policy.observer.size // stack:
        states = {"observations": [""] * (shape[0] // stack)}
    actions = schema.actions if schema else {"actions": [""] * len(safe.limits.low)}
    return RecordingLayout(states, actions, schema.rate if schema else None, cameras, bool(cameras) and not parts)


def description(safe: SafePolicy) -> dict[str, Any]:
    layout, agent, limits = recorded_layout(safe), safe.policy.agent, safe.limits
    low, high = logged_range(limits.low.tolist(), limits.high.tolist(), limits.angles)
    return {
        "observations": _observations(safe, layout),
        "state": layout.observations,
        "action_names": labels(layout.actions),
        "action_low": low,
        "action_high": high,
        "chunk": agent.options.played,
        "rate": layout.rate,
        "limits": limits.dump(),
        "frame_stack": safe.stats.frame_stack,
        "takes_goal": agent.preprocessor.takes_goals,
        "tasks": safe.policy.tasks,
        "only_task": safe.policy.only_task,
    }


def _observations(safe: SafePolicy, layout: RecordingLayout) -> dict[str, dict[str, Any]]:
    observer, shape = safe.policy.observer, safe.policy.agent.preprocessor.observation_shape
    is_named, stack = observer.parts or observer.has_names(), safe.stats.frame_stack
    low, high = np.tile(np.reshape(safe.stats.states, (2, -1)), 1 if is_named else stack).tolist()
    if layout.is_one_array:
        return {"observation": {"shape": list(shape), "dtype": "uint8"}}
    found, first = {}, 0
    for column, names in (layout.observations if is_named else {"observation": [""] * observer.size}).items():
        entries, first = slice(first, first + len(names)), first + len(names)
        found[column] = {"shape": [stack] * bool(is_named and stack > 1) + [len(names)], "dtype": "float32"} | (
            {"names": names} if any(names) else {}
        )
        found[column] |= {"low": low[entries], "high": high[entries]} if low else {}
    return found | {name: {"shape": size, "dtype": kind} for name, (*size, kind) in layout.cameras.items()}


def blank_observation(about: dict[str, Any], rng: np.random.Generator | None = None) -> dict[str, Any]:
    """One that fits a `description`. With an `rng`, its state and its goal lie anywhere in the log's range."""

    def values(part: dict[str, Any]) -> np.ndarray:
        if rng and "low" in part:
            return rng.uniform(part["low"], part["high"], part["shape"]).astype(part["dtype"])
        return np.zeros(part["shape"], part["dtype"])

    seen, goal = ({name: values(part) for name, part in about["observations"].items()} for _ in range(2))
    told = {"prompt": about["tasks"][0]} if about["tasks"] else {}
    return seen | told | ({"goal": goal} if about["takes_goal"] else {})
