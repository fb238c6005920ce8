"""One algorithm at one size: each mode in a fresh process, so that memory and compile caches start clean."""

import importlib.util
import logging
import os
import tempfile
import time
import timeit
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
import torch

from reform_pl.agents import Agent
from reform_pl.deploy.exporting import export
from reform_pl.deploy.policy import Policy
from reform_pl.envs.registry import suite_for
from reform_pl.envs.settings import DataSettings
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import provenance
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.settings import BenchSettings
from reform_pl.storage.files import is_json_with, require_replaceable, write_json
from reform_pl.training.benchmarking.updates import time_updates
from reform_pl.training.hardware import Hardware
from reform_pl.utils.errors import UserError
from reform_pl.utils.processes import available_cores, run_apart

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_EPISODES, _HORIZON = 16, 50


def benchmark(settings: BenchSettings) -> None:
    if reason := agent_class(settings).unfit_for.get("bench"):
        raise UserError(f"bench cannot time algo={settings.algo.name}: {reason}. Time a run instead.")
    if "chunk" in settings.automatic:
        raise UserError("bench has no data to choose a chunk from. Give algo.chunk a number.")
    require_replaceable(settings.out, is_json_with("settings", "cores"))
    settings = settings.settled({})
    hardware, options = Hardware(settings.device, settings.model.batch_size), agent_options(settings)
    simulator = suite_for(settings.env, None).simulator(DataSettings())
    if simulator is None or hardware.ranks > 1:
        raise UserError("bench needs one device, and an env with a simulator to take its shapes from.")
    spaces = simulator.spaces()
    if spaces.entries:
        raise UserError("bench has no log to take the cameras or a dict's keys from.")
    shapes = (spaces.observation_shape, len(spaces.action_low))
    name = f"{settings.algo.name}, {settings.model.name}"
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "settings": settings.model_dump(mode="json", exclude={"out"}),
    }
    report |= {"device": hardware.accelerator, "cores": available_cores(), **provenance()}
    report |= {"precision": hardware.precision, "card": torch.cuda.get_device_name() if hardware.gpus else None}

    for part in sorted({"eager", "tuned"}.intersection(settings.parts)):
        report[part] = run_apart(time_updates, settings, shapes, part == "tuned", settings.rounds)
        log.info("%s, %s: %s", name, part, _describe(report[part]))
    for runs in settings.stacks if "stacked" in settings.parts else ():
        report.setdefault("stacked", {})[str(runs)] = run_apart(
            time_updates, settings, shapes, True, settings.rounds, runs
        )
        log.info("%s, a stack of %d: %s", name, runs, _describe(report["stacked"][str(runs)]))
    if "compile" in settings.parts:
        caches = ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR", "REFORM_PL_CACHE", "TMPDIR")
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, dict.fromkeys(caches, folder)):
            cold, warm = (run_apart(time_updates, settings, shapes, True, 0) for _ in range(2))
        seconds = cold["first_update_seconds"], warm["start_to_first_update_seconds"]
        report["compile"] = {"cold_seconds": seconds[0], "repeat_start_to_first_update_seconds": seconds[1]}
        log.info("%s: a cold compile takes %.0f s; a repeat run reaches its first update in %.0f s.", name, *seconds)
    if "acting" in settings.parts:
        report["acting"] = time_acting(agent_class(settings)(*shapes, **options), simulator)
        log.info("%s, acting: %s", name, ", ".join(f"{key} {value:.3g}" for key, value in report["acting"].items()))
    write_json(settings.out, report)
    log.info("Written to %s", settings.out)


def _describe(found: dict[str, Any]) -> str:
    return (
        f"{found['update_ms_per_run']:.3g} ms an update of one run, {found['limit_ratio']:.2f} times the processor's "
        f"limit; {found['peak_memory_mb']} MB. The file has a profile."
    ) + " Compiling or capturing failed, so this is slower than it should be. A run says why." * found["fell_back"]


def time_acting(agent: Agent, simulator: Simulator) -> dict[str, Any]:
    policy = Policy(agent.requires_grad_(False))
    observation = np.zeros((1, *agent.preprocessor.observation_shape), np.float32)
    found = {"latency_ms": _latency_ms(lambda: policy.act(observation[0]))}

    with closing(Rollouts(replace(simulator, horizon=_HORIZON), _EPISODES)) as rollouts:
        rollouts.play(policy, seed=0)  # Starts the workers.
        started = time.perf_counter()
        steps = sum(len(episode.rewards) for episode in rollouts.play(policy, seed=1))
        found["evaluation_steps_per_second"] = steps / (time.perf_counter() - started)

    if all(map(importlib.util.find_spec, ("onnxruntime", "onnxscript"))):
        import onnxruntime

        session = onnxruntime.InferenceSession(export(agent, "onnx", {})[0], providers=["CPUExecutionProvider"])
        inputs = {"observation": observation, "noise": policy.draw_noise(1)}
        found["onnx_latency_ms"] = _latency_ms(lambda: session.run(None, inputs))
    return found


def _latency_ms(call: Callable[[], Any]) -> float:
    return 1000 * median(timeit.repeat(call, number=1, repeat=200))
