"""Timing a policy: one observation at a time, and in rollouts."""

import importlib.util
import time
import timeit
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from reform_pl.agents import Agent
from reform_pl.deploy.exporting import export
from reform_pl.deploy.policy import Policy
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import Rollouts

_EPISODES, _HORIZON = 16, 50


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
