"""Helpers that several test modules share."""

import contextlib
import copy
import functools
import io
import json
import os
import re
import runpy
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import h5py
import hydra
import numpy as np
import torch
from forks import forking_workers
from lightning import Trainer

from reform_pl import Transitions, TransitionsDataModule
from reform_pl.runs.cli import CONF_DIR
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.resolve import resolve_settings

ROOT = Path(__file__).parents[1]
TINY = ["model=small", "model.hidden_dims=[8,8]", "model.batch_size=8", "model.flow_steps=2", "device=cpu"]
# Those that can learn from any data.
ALGOS = sorted({path.stem for path in (CONF_DIR / "algo").glob("*.yaml")} - {"steer", "plan"})
# Without those that differ from another only in a number.
DISTINCT = sorted({*ALGOS} - {"fql-s", "fql-m", "fql-l", "reform-xi", "reform-fast"})
QUICK = [*TINY, "compile=false", "eval.episodes=0", "steps=4"]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def command(name, *arguments):
    """`python -m reform_pl.NAME ...`, but in this process, which saves importing torch each time."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", [name, *map(str, arguments)]),
        mock.patch.dict(os.environ),
        forking_workers(),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module(f"reform_pl.{name}", run_name="__main__")
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, out.getvalue(), err.getvalue())


def succeeds(name, *arguments):
    outcome = command(name, *arguments)
    assert outcome.code == 0, outcome.err
    return outcome


def refusal(name, *arguments):
    """The short message that a mistake must end in."""
    outcome = command(name, *arguments)
    assert outcome.code == 1
    assert "Traceback" not in outcome.err
    message = outcome.err[outcome.err.index("Error: ") :]
    assert len(message.splitlines()) <= 6
    return message


def settings_for(*overrides):
    return resolve_settings(copy.deepcopy(_composed(*overrides)))


@functools.cache
def _composed(*overrides):
    with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        return hydra.compose("train", list(overrides))


def agent_for(algo, data, *overrides):
    """A tiny, uncompiled agent as its config describes it, but without chunks unless they are asked for."""
    settings = settings_for(f"algo={algo}", *TINY, "algo.chunk=1", *overrides)
    return agent_class(settings).from_data(data, compile=False, **agent_options(settings))


def inputs_for(agent, data, size=8):
    """A batch and its draws, for an update that trains every network."""
    (module := TransitionsDataModule(data, batch_size=size)).agent = agent
    return agent.with_draws(next(iter(module.train_dataloader())), torch.Generator().manual_seed(0), 1)


def plain_trainer(steps, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(max_steps=steps, **{"accelerator": "cpu", "enable_model_summary": False} | quiet | options)


def random_transitions(episodes=4, length=16, observation_dim=3, action_dim=2, seed=0):
    rng = np.random.default_rng(seed)
    last_rows = np.arange(episodes * (length + 1)) % (length + 1) == length
    rows = np.flatnonzero(~last_rows)
    return Transitions(
        states=rng.normal(3, 2, (len(last_rows), observation_dim)).astype(np.float32),
        state_index=rows,
        actions=rng.uniform(-1, 1, (len(rows), action_dim)).astype(np.float32),
        rewards=rng.normal(size=len(rows)).astype(np.float32),
        masks=np.ones(len(rows), np.float32),
        episode_ends=last_rows[rows + 1],
        action_low=np.full(action_dim, -1, np.float32),
        action_high=np.full(action_dim, 1, np.float32),
    )


def flat_log(rows=40, observation_dim=12, action_dim=2):
    """A log in D4RL's layout, with values that survive any text format: a terminal at row 9, a timeout at row 19."""
    rng = np.random.default_rng(0)

    def values(*shape):
        return (rng.integers(-250, 250, shape) / 128).astype(np.float32)

    log = {"observations": values(rows, observation_dim), "actions": values(rows, action_dim), "rewards": values(rows)}
    return log | {"terminals": np.arange(rows) == 9, "timeouts": np.arange(rows) == 19}


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            file[key] = array
    return path


def blocks(page, language):
    """The examples on a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def result_of(run_dir):
    return json.loads((run_dir / "result.json").read_text())


def checkpoint_of(run_dir):
    return torch.load(run_dir / "checkpoints" / "last.ckpt", weights_only=True)


def assert_identical(left, right):
    torch.testing.assert_close(left, right, rtol=0, atol=0)
