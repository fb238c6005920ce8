"""Timing updates through the real Trainer, beside the time that their matrix products alone would take."""

import contextlib
import ctypes
import io
import tempfile
import time
from collections import defaultdict
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import torch
from lightning import Callback, Trainer
from torch.utils.flop_counter import FlopCounterMode

from reform_pl.agents import Agent
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.models.kernels.library import load_native
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.settings import BenchSettings
from reform_pl.training.hardware import Hardware
from reform_pl.training.monitoring import EventsLogger, ProgressBar
from reform_pl.utils.console import silence_third_parties
from reform_pl.utils.processes import peak_memory
from reform_pl.utils.threads import torch_threads

_SOURCE = Path(__file__).with_name("limit.cpp")
_ROUNDS = 5_000_000
_REPEATS = 7
_WARM_UP = 5
_LOG_EVERY = 200
_SAMPLES = ("update", "rate", "limit", "bare", "memory")


def now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def matrix_rate(device: torch.device, rows: int = 256, width: int = 512, dtype: torch.dtype = torch.float32) -> float:
    """FLOP/s of torch's product of [rows, width] and [width, width]."""
    left, right, out = (torch.randn(count, width, device=device, dtype=dtype) for count in (rows, width, rows))
    seconds = []
    for _ in range(_REPEATS):
        started = now(device)
        for _ in range(8):
            torch.mm(left, right, out=out)
        seconds.append((now(device) - started) / 8)
    return 2 * rows * width * width / median(seconds)


def limit_rate(device: torch.device, bf16: bool) -> float:
    """FLOP/s of a loop of multiply-adds on torch's threads. A GPU, or a CPU with no compiler, has its best product."""
    library = _library() if device.type == "cpu" else None
    if library is None:
        sizes, dtype = (1024,) if device.type == "cpu" else (4096, 8192), torch.bfloat16 if bf16 else torch.float32
        return max(matrix_rate(device, size, size, dtype) for size in sizes)
    rates = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        operations = library.multiply_add(torch.get_num_threads(), _ROUNDS, 0.5, ctypes.byref(ctypes.c_float()))
        rates.append(operations / (time.perf_counter() - started))
    return max(rates)


@cache
def _library() -> ctypes.CDLL | None:
    if library := load_native(_SOURCE):
        library.multiply_add.restype = ctypes.c_double
        library.multiply_add.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_float, ctypes.c_void_p]
    return library


def random_data(size: int, observation_shape: tuple[int, ...], action_dim: int) -> Transitions:
    rng, ones = np.random.default_rng(0), np.ones(action_dim, np.float32)
    if len(observation_shape) == 3:
        states = rng.integers(0, 256, (min(size, 1000) + 1, *observation_shape), np.uint8)
    else:
        states = rng.standard_normal((size + 1, *observation_shape), np.float32)
    size = len(states) - 1
    return Transitions(
        states=states,
        state_index=row_numbers(size),
        actions=rng.random((size, action_dim), np.float32),
        rewards=-rng.random(size, np.float32),
        masks=np.ones(size, np.float32),
        episode_ends=row_numbers(size) == size - 1,
        action_low=-ones,
        action_high=ones,
    )


def matrix_flops(agent: Agent, data: TransitionsDataModule) -> int:
    sampler = Sampler(data.train, torch.device("cpu"), agent.options.chunk)
    sampler.gives_next_actions = agent.uses_next_actions
    batch = sampler.sample(data.batch_size, torch.Generator())
    with FlopCounterMode(display=False) as counter:
        agent.objective(*agent.with_draws(batch, torch.Generator(), 0))[0].backward()
    agent.zero_grad()
    return counter.get_total_flops()


class _Stopwatch(Callback):
    """Rounds of: a block of updates under the Trainer, the same without it, and the rates. Machines drift, so
    ratios are taken within a round."""

    def __init__(self, rounds: int, seconds: float, updates: int | None, threads: int) -> None:
        self.rounds, self.seconds, self.updates, self.threads = rounds, seconds, updates, threads
        self.samples: dict[str, list[float]] = defaultdict(list)
        self.first_update: dict[str, float] = {}

    def on_train_start(self, trainer: Trainer, agent: Any) -> None:
        self._since = now(agent.device), 0

    def on_train_batch_end(self, trainer: Trainer, agent: Any, outputs: Any, batch: Any, *_: Any) -> None:
        step, device, (started, first) = trainer.global_step, agent.device, self._since
        if step == 1:
            self.first_update["first_update_seconds"] = now(device) - started
            self.first_update["start_to_first_update_seconds"] = time.time() - psutil.Process().create_time()
            trainer.should_stop = self.rounds == 0
        if step > _WARM_UP:
            is_short = time.perf_counter() - started < self.seconds
            if (step - first) * self.rounds < self.updates if self.updates else is_short:
                return
            self._finish_round(agent, batch, (now(device) - started) / (step - first))
            trainer.should_stop = len(self.samples["update"]) == self.rounds
        self._since = now(device), trainer.global_step

    def _finish_round(self, agent: Agent, batch: Any, update_seconds: float) -> None:
        self.samples["update"].append(update_seconds)
        with torch_threads(self.threads):
            self.samples["rate"].append(matrix_rate(agent.device))
            self.samples["limit"].append(limit_rate(agent.device, agent.trainer.precision != "32-true"))
        count, started = max(1, round(self.seconds / update_seconds / 2)), now(agent.device)
        for _ in range(count):
            with agent.trainer.precision_plugin.train_step_context():
                agent.training_step(batch, 0)
        self.samples["bare"].append((now(agent.device) - started) / count)
        self.samples["memory"].append(psutil.Process().memory_info().rss)


def time_updates(settings: BenchSettings, shapes: tuple[Any, ...], compile: bool, rounds: int) -> dict[str, Any]:
    """Meant for a process of its own. With no `rounds` it stops after the first update."""
    silence_third_parties()
    hardware = Hardware(settings.device, settings.model.batch_size)
    data = TransitionsDataModule(random_data(settings.transitions, *shapes), batch_size=settings.model.batch_size)
    options = agent_options(settings) | {"compile": compile, "cuda_graphs": settings.device.cuda_graphs}
    agent = agent_class(settings).from_data(data.train, **options)
    flops = matrix_flops(agent, data)
    with hardware.configured(), tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        threads = torch.get_num_threads()
        watch = _Stopwatch(rounds, settings.seconds, settings.updates, threads)
        callbacks = [ProgressBar(lambda _: False), watch]
        trainer = hardware.trainer(10**9, callbacks, [EventsLogger(Path(folder), 0)], _LOG_EVERY, {})
        trainer.fit(agent, datamodule=data)
    if not rounds:
        return watch.first_update
    update, rate, limit, bare, memory = (np.array(watch.samples[name]) for name in _SAMPLES)
    return watch.first_update | {
        "update_ms": 1000 * median(update),
        "updates_per_second": 1 / median(update),
        "matrix_gflop": flops / 1e9,
        "matrix_gflop_per_second": median(rate) / 1e9,
        "floor_ms": 1000 * flops / median(rate),
        "floor_ratio": median(update * rate / flops),
        "floor_ratio_range": [min(update * rate / flops), max(update * rate / flops)],
        "limit_gflop_per_second": median(limit) / 1e9,
        "limit_ms": 1000 * flops / median(limit),
        "limit_ratio": median(update * limit / flops),
        "trainer_overhead": median(update / bare) - 1,
        "memory_mb_by_round": (memory // 10**6).tolist(),
        "peak_memory_mb": peak_memory() // 10**6,
        "peak_gpu_memory_mb": torch.cuda.max_memory_allocated() // 10**6 if hardware.gpus else None,
        "threads": threads,
    }
