"""Timing updates through the real Trainer, beside the time that their matrix products alone would take."""

import contextlib
import ctypes
import io
import tempfile
import time
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import torch
from lightning import Callback, Trainer
from torch.autograd import DeviceType
from torch.utils.flop_counter import FlopCounterMode

from reform_pl.agents import Agent
from reform_pl.agents.compiling import say_once
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions, row_numbers
from reform_pl.models.kernels.library import load_native
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.settings import BenchSettings
from reform_pl.training.fitting import make_trainer
from reform_pl.training.hardware import Hardware
from reform_pl.training.monitoring import EventsLogger, ProgressBar
from reform_pl.training.stacking.member import StackedRun
from reform_pl.training.stacking.module import Stack
from reform_pl.training.threads import Threads
from reform_pl.utils.console import silence_third_parties
from reform_pl.utils.processes import peak_memory
from reform_pl.utils.threads import torch_threads

_SOURCE = Path(__file__).with_name("limit.cpp")
_ROUNDS = 5_000_000
_REPEATS = 7
_WARM_UP = 10  # Updates. By then any graph has been captured.
_LOG_EVERY = 200
_UPDATES_PROFILED, _KERNELS_LISTED = 8, 30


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
    batch = Sampler(data.train, torch.device("cpu"), agent.batch_spec).sample(data.batch_size, torch.Generator())
    with FlopCounterMode(display=False) as counter:
        agent.objective(*agent.with_draws(batch, torch.Generator(), 0))[0].backward()
    agent.zero_grad()
    return counter.get_total_flops()


class _Stopwatch(Callback):
    """Rounds of a block of updates and then the rates, and last a profile. Machines drift, so ratios are taken within
    a round."""

    def __init__(self, settings: BenchSettings, rounds: int, threads: int) -> None:
        self.settings, self.rounds, self.threads = settings, rounds, threads
        self.samples: list[tuple[float, float, float]] = []  # An update's seconds, and the two rates.
        self.first_update: dict[str, float] = {}
        self.profiler = torch.profiler.profile()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._since = now(module.device), 0

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        step, device, (started, first), updates = trainer.global_step, module.device, self._since, self.settings.updates
        if step == 1:
            self.first_update["first_update_seconds"] = now(device) - started
            self.first_update["start_to_first_update_seconds"] = time.time() - psutil.Process().create_time()
            trainer.should_stop = self.rounds == 0
        elif len(self.samples) == self.rounds:
            if step - first == _UPDATES_PROFILED:
                now(device)
                self.profiler.stop()
                trainer.should_stop = True
            return
        elif step > _WARM_UP:
            if (
                (step - first) * self.rounds < updates
                if updates
                else time.perf_counter() - started < self.settings.seconds
            ):
                return
            seconds = (now(device) - started) / (step - first)
            with torch_threads(self.threads):
                self.samples.append((seconds, matrix_rate(device), limit_rate(device, trainer.precision != "32-true")))
            if len(self.samples) == self.rounds:
                self.profiler.start()
        self._since = now(device), step

    def profile(self, on_gpu: bool) -> dict[str, Any]:
        """Of a GPU's kernels, or else of torch's operations, for one update."""
        kind, spent = (DeviceType.CUDA, "self_device_time_total") if on_gpu else (DeviceType.CPU, "self_cpu_time_total")
        events = [(getattr(one, spent) / 1000, one) for one in self.profiler.key_averages() if one.device_type == kind]
        rows = [
            {"name": one.key[:120], "calls": one.count / _UPDATES_PROFILED, "ms": ms / _UPDATES_PROFILED}
            for ms, one in sorted(events, key=lambda event: -event[0])
        ]
        return {"kernels": sum(row["calls"] for row in rows), "profile": rows[:_KERNELS_LISTED]}


def time_updates(
    settings: BenchSettings, shapes: tuple[Any, ...], compile: bool, rounds: int, stacked: int = 0
) -> dict[str, Any]:
    """Of a lone run, or of so many `stacked` ones. With no `rounds` it stops after the first update.

    Meant for a process of its own.
    """
    silence_third_parties()
    hardware, transitions = (
        Hardware(settings.device, settings.model.batch_size),
        random_data(settings.transitions, *shapes),
    )
    options = agent_options(settings) | {"compile": compile, "cuda_graphs": settings.device.cuda_graphs}
    agents = [agent_class(settings).from_data(transitions, **options | {"seed": seed}) for seed in range(stacked or 1)]
    rows = [StackedRun(agent, TransitionsDataModule(transitions, batch_size=hardware.batch_size)) for agent in agents]
    flops = len(rows) * matrix_flops(agents[0], rows[0].data)
    with hardware.configured(), tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        watch = _Stopwatch(settings, rounds, torch.get_num_threads())
        callbacks = [ProgressBar(10**9, lambda _: False), watch, *([] if stacked else [Threads()])]
        trainer = make_trainer(hardware, 10**9, callbacks, [EventsLogger(Path(folder), 0)], _LOG_EVERY, {})
        for row in rows[:stacked]:
            row.agent.to(hardware.device)
            row.set_up()
            row.batches.sampler.share_with(rows[0].batches.sampler)
        trainer.fit(Stack(rows)) if stacked else trainer.fit(agents[0], datamodule=rows[0].data)
    if not rounds:
        return watch.first_update
    update, rate, limit = np.array(watch.samples).T
    return watch.first_update | {
        "update_ms": 1000 * median(update),
        "update_ms_per_run": 1000 * median(update) / len(rows),
        "updates_per_second": 1 / median(update),
        "matrix_gflop": flops / 1e9,
        "floor_ms": 1000 * flops / median(rate),
        "floor_ratio": median(update * rate / flops),
        "floor_ratio_range": [min(update * rate / flops), max(update * rate / flops)],
        "limit_ms": 1000 * flops / median(limit),
        "limit_ratio": median(update * limit / flops),
        "peak_memory_mb": peak_memory() // 10**6,
        "peak_gpu_memory_mb": torch.cuda.max_memory_allocated() // 10**6 if hardware.gpus else None,
        "threads": watch.threads,
        "fell_back": say_once.cache_info().currsize > 0,  # The warning itself is hidden with the progress bar.
        **watch.profile(bool(hardware.gpus)),
    }
