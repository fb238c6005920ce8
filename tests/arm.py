"""An arm of three joints that follow their targets, its log, and a server of its policy."""

import os
import re
from contextlib import contextmanager
from unittest import mock

import numpy as np
from forks import running

JOINTS, RATE = ("shoulder", "elbow", "grip"), 30


def arm_log(episodes=8, steps=60):
    """The elbow is near 2 - shoulder / 2, and the grip closes once."""
    rng, time = np.random.default_rng(0), np.arange(steps) / RATE
    shoulder = (1 + np.sin(3 * time + rng.uniform(0, 2 * np.pi, (episodes, 1)))).ravel()
    targets = np.column_stack([shoulder, 2 - shoulder / 2, np.tile(time > 1, episodes)])
    states = targets + rng.uniform(-0.02, 0.02, targets.shape)
    log = {f"obs_{name}": column for name, column in zip(JOINTS, states.T, strict=True)}
    log |= {f"action_{name}": column for name, column in zip(JOINTS, targets.T, strict=True)}
    return log | {"episode": np.repeat(np.arange(episodes), steps), "timestamp": np.tile(time, episodes)}


def pose(shoulder=1.0):
    return {"shoulder": shoulder, "elbow": 2 - shoulder / 2, "grip": 0.0}


@contextmanager
def serving(run, *arguments, key=None):
    """The process and its address."""
    with (
        mock.patch.dict(os.environ, REFORM_PL_API_KEY=key or ""),
        running("serve", f"run={run}", "port=0", *arguments) as server,
    ):
        server.wait_for(lambda: "Listening on" in server.output)
        yield server, re.search(r"ws://[\d.:]+", server.output)[0]
