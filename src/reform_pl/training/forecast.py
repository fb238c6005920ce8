"""Telling someone who starts the paper's networks on a CPU what they are in for."""

import logging
import time

import torch

from reform_pl.agents import Agent, Batch
from reform_pl.support.console import duration

log = logging.getLogger(__name__)

PAPER_WIDTH = 512


def forecast_cpu_time(agent: Agent, batch_size: int, updates: int) -> None:
    """Time a few gradients on made-up data. The agent's weights are not changed."""
    rng = torch.Generator().manual_seed(0)
    observations = torch.rand(batch_size, *agent.units.observation_shape, generator=rng)
    ones = torch.ones(batch_size)
    batch = Batch(observations, torch.zeros(batch_size, agent.action_dim), ones, ones, observations)
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 2:
        started = time.perf_counter()
        agent.objective(batch, agent.draws_for(batch, rng))[0].backward()
        seconds.append(time.perf_counter() - started)
    agent.zero_grad()
    log.warning(
        "At the paper's size on this CPU, %s updates will take up to about %s (%.0f ms each before compiling). "
        "experiment=cpu is the recipe for a CPU, and model=small has small networks for the paper's method.",
        *(f"{updates:,}", duration(updates * min(seconds)), 1000 * min(seconds)),
    )
