"""Telling someone who starts the paper's networks on a CPU what they are in for."""

import logging
import time

import torch

from reform_pl.agents import Batch
from reform_pl.models.vision.options import IMPALA
from reform_pl.runs.build import agent_class, agent_options
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.hardware import Hardware
from reform_pl.training.schedule import Schedule
from reform_pl.utils.console import duration

log = logging.getLogger(__name__)

_PAPER_WIDTH = 512


def forecast_cpu_time(settings: TrainSettings, hardware: Hardware, shape: tuple[int, ...], action_dim: int) -> None:
    """Time a few gradients of a stand-in for the agent, on made-up data."""
    options, batch_size, updates = agent_options(settings), hardware.batch_size, Schedule(settings).last
    is_small = max(options["hidden_dims"]) < _PAPER_WIDTH or (len(shape) > 1 and options["vision"] != IMPALA)
    if is_small or hardware.accelerator != "cpu":
        return
    agent = agent_class(settings)(shape, action_dim, **options | settings.automatic)
    rng = torch.Generator().manual_seed(0)
    observations = torch.rand(batch_size, *shape, generator=rng)
    ones = torch.ones(batch_size)
    batch = Batch(observations, torch.zeros(batch_size, agent.action_dim), ones, ones, observations)
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 2:
        started = time.perf_counter()
        agent.objective(batch, agent.draws_for(batch, rng))[0].backward()
        seconds.append(time.perf_counter() - started)
    log.warning(
        "At the paper's size on this CPU, %s updates will take up to about %s (%.0f ms each before compiling). "
        "experiment=cpu is the recipe for a CPU, and model=small has small networks for the paper's method.",
        *(f"{updates:,}", duration(updates * min(seconds)), 1000 * min(seconds)),
    )
