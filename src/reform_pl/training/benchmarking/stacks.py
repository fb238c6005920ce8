"""Timing a stack's updates, with the drawing of their inputs, and where that time goes."""

import time
from statistics import median
from typing import Any

import torch
from torch.autograd import DeviceType

from reform_pl.data.module import TransitionsDataModule
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.settings import BenchSettings
from reform_pl.training.benchmarking.updates import limit_rate, matrix_flops, now, random_data
from reform_pl.training.hardware import Hardware
from reform_pl.training.stacking.checks import disagreement
from reform_pl.training.stacking.inputs import Feed
from reform_pl.training.stacking.state import RunState
from reform_pl.training.stacking.update import StackedUpdate
from reform_pl.utils.errors import UserError

_UPDATES_PROFILED, _KERNELS_LISTED = 8, 30


def time_stack(settings: BenchSettings, shapes: tuple[Any, ...], size: int) -> dict[str, Any]:
    """Meant for a process of its own."""
    hardware, transitions = (
        Hardware(settings.device, settings.model.batch_size),
        random_data(settings.transitions, *shapes),
    )
    device, bf16, runs, feeds = hardware.device, hardware.precision == "bf16", [], list[Feed]()
    for seed in range(size):
        data = TransitionsDataModule(transitions, batch_size=hardware.batch_size, seed=seed)
        agent = agent_class(settings).from_data(transitions, **agent_options(settings) | {"seed": seed})
        if not seed:
            flops = matrix_flops(agent, data)
        data.agent = agent.to(device)
        runs.append(RunState(agent, bf16))
        feeds.append(Feed(agent, data.train_dataloader()))
        feeds[-1].batches.sampler.share_with(feeds[0].batches.sampler)

    with hardware.configured():
        started = now(device)
        update = StackedUpdate(runs, feeds, 0, compile=True, capture=hardware.captures)
        if found := disagreement(update, hardware.precision):
            raise UserError(f"The fast update cannot be used ({found}), so it is not timed.")
        set_up, seconds, limits = now(device) - started, [], []
        for _ in range(settings.rounds):
            first, started = update.step, now(device)
            # In whole blocks, so that each round draws its share of the inputs.
            while update.step == first or time.perf_counter() - started < settings.seconds:
                for _ in range(feeds[0].draws_per_block):
                    update()
            seconds.append((now(device) - started) / (update.step - first) / size)
            limits.append(flops / limit_rate(device, bf16))
        return {
            "update_ms": 1000 * size * median(seconds),
            "update_ms_per_run": 1000 * median(seconds),
            "update_ms_per_run_range": [1000 * min(seconds), 1000 * max(seconds)],
            "limit_ms": 1000 * median(limits),
            "limit_ratio": median(taken / limit for taken, limit in zip(seconds, limits, strict=True)),
            "set_up_seconds": set_up,
            "peak_gpu_memory_mb": torch.cuda.max_memory_allocated() // 10**6 if hardware.gpus else None,
            **_profile(update, device),
        }


def _profile(update: StackedUpdate, device: torch.device) -> dict[str, Any]:
    """Of a GPU's kernels, or else of torch's operations, for one update of the whole stack."""
    with torch.profiler.profile() as profiler:
        for _ in range(_UPDATES_PROFILED):
            update()
        now(device)
    kind, spent = (
        (DeviceType.CUDA, "self_device_time_total")
        if device.type == "cuda"
        else (DeviceType.CPU, "self_cpu_time_total")
    )
    rows = [
        {
            "name": one.key[:120],
            "calls": one.count / _UPDATES_PROFILED,
            "ms": getattr(one, spent) / 1000 / _UPDATES_PROFILED,
        }
        for one in profiler.key_averages()
        if one.device_type == kind
    ]
    rows.sort(key=lambda row: -row["ms"])
    return {"kernels": sum(row["calls"] for row in rows), "profile": rows[:_KERNELS_LISTED]}
