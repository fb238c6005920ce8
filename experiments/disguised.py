"""cube-double-clean as a stranger's log: its entries shuffled, rescaled, and padded with a constant and two of noise.

python experiments/disguised.py writes the logs of the five tasks and runs experiment=plan on them, as env=custom.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from reform_pl import load_transitions
from reform_pl.envs.ogbench.collecting import cached_path, collect
from reform_pl.envs.ogbench.env import TASKS, OGBenchTask, make_ogbench

DATASET, EPISODES, ENTRIES = "cube-double-play-v0", 200, 37 + 3
RUNS = Path("runs/disguised")
_rng = np.random.default_rng(0)
ORDER, SHIFTS = _rng.permutation(ENTRIES), _rng.normal(0, 3, ENTRIES)
SCALES = _rng.choice([-1, 1], ENTRIES) * 10 ** _rng.uniform(-2, 2, ENTRIES)


def disguised(observations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[..., 37] -> [..., 40]"""
    padding = rng.normal(size=(*observations.shape[:-1], 3)) * [0, 1, 1]
    return ((np.concatenate([observations, padding], -1)[..., ORDER] + SHIFTS) * SCALES).astype(np.float32)


def make(task: int, **options: Any) -> gymnasium.Env:
    env = make_ogbench(OGBenchTask.parse(DATASET, task).env_id, **options)
    space = gymnasium.spaces.Box(-np.inf, np.inf, (ENTRIES,))
    return gymnasium.wrappers.TransformObservation(env, lambda seen: disguised(seen, env.np_random), space)


def write_log(task: OGBenchTask, path: Path) -> None:
    collect(task, source := cached_path(task, EPISODES, seed=0), EPISODES, seed=0)
    data = load_transitions(source, task=task.task)
    observations = disguised(data.observations, np.random.default_rng(1))
    np.savez(path, observations=observations, actions=data.actions, rewards=data.rewards, timeouts=data.episode_ends)


if __name__ == "__main__":
    RUNS.mkdir(parents=True, exist_ok=True)
    for task in TASKS:
        write_log(OGBenchTask.parse(DATASET, task), log := RUNS / f"task{task}.npz")
        settings = ["experiment=plan", "env=custom", "env.id=disguised:Disguised-v0", f"+env.options.task={task}"]
        settings += [f"data.path={log}", f"run_dir={RUNS}/task{task}", *([f"init={RUNS}/task1"] if task > 1 else [])]
        folders = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        command = [sys.executable, "-m", "reform_pl.train", *settings, *sys.argv[1:]]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": folders}, check=True)
else:
    gymnasium.register("Disguised-v0", make, max_episode_steps=500, disable_env_checker=True)
