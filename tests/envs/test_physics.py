"""The simulator is the benchmark's own, and whatever came from another is kept apart."""

import json
import shutil
from importlib import metadata

import numpy as np
import pytest
import torch
from support import QUICK, ROOT, checkpoint_of, refusal, result_of, succeeds

from reform_pl.envs.ogbench import collecting as datasets
from reform_pl.envs.ogbench import oracles
from reform_pl.envs.ogbench.env import make_ogbench
from reform_pl.utils import physics


@pytest.mark.parametrize("world", ["antmaze", "cube-single"])
def test_the_installed_mujoco_steps_as_ogbenchs_did(world):
    steps, errors = np.load(ROOT / "tests" / "physics" / f"{world}.npz"), []
    with make_ogbench(str(steps["env_id"])) as env:
        env.reset(seed=0)
        world = env.unwrapped
        for state, action, expected in zip(steps["states"], steps["actions"], steps["next_states"], strict=True):
            world.set_state(*np.split(state, [world.model.nq]))
            world.step(action)
            found = np.concatenate([world.data.qpos, world.data.qvel])
            errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected - state))
    # Not only the median: MuJoCo 3.4 matches in most steps, and is a fifth off in a tenth of them.
    assert np.quantile(errors, 0.95) < 1e-6
    assert physics.installed_physics() == physics.BENCHMARK


@pytest.fixture
def install(monkeypatch):
    real = metadata.version

    def install(mujoco):
        def version(package):
            return mujoco if package == "mujoco" else real(package)

        physics._warn_once.cache_clear()
        for name in ("importlib.metadata.version", "reform_pl.envs.collecting.version"):
            monkeypatch.setattr(name, version)

    return install


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "Demonstrator", lambda world, style, rows: oracles.Demonstrator(world, style, 20))
    data = ["data.source=collect", "data.episodes=1", "data.workers=1", f"data.dir={tmp_path}"]
    return ["train", *QUICK, *data, "eval.episodes=1", "env.horizon=2", "device.threads=1"]


def test_another_mujoco_is_named_once_recorded_cached_and_reported_apart(install, train, tmp_path):
    install("4.2.0")
    assert succeeds(*train, f"run_dir={tmp_path}/runs/other").err.count("MuJoCo 4.2.0 does not step") == 1
    install("3.3.7")
    assert "MuJoCo" not in succeeds(*train, f"run_dir={tmp_path}/runs/right", "seed=1").err

    for name, label in [("other", "mujoco-4.2"), ("right", "ogbench")]:
        result = result_of(tmp_path / "runs" / name)
        assert (result["physics"], result["data"]["physics"]) == (label, label)
        assert len(list((tmp_path / "collected" / label).glob("*.npz"))) == 2
    succeeds("report", f"runs={tmp_path}/runs", f"out={tmp_path}/out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["overall"].keys() == {
        "reform (collected, mujoco-4.2 physics)",
        "reform (collected, ogbench physics)",
    }

    assert "Collecting" not in succeeds(*train, f"run_dir={tmp_path}/runs/other", "steps=6").out
    shutil.rmtree(tmp_path / "collected" / "mujoco-4.2")
    assert "other physics" in refusal(*train, f"run_dir={tmp_path}/runs/other", "steps=8")


def test_a_run_from_before_the_caches_were_kept_apart_continues_on_its_own(install, train, tmp_path):
    install("4.2.0")
    succeeds(*train, f"run_dir={tmp_path}/old")
    for file in (tmp_path / "collected" / "mujoco-4.2").glob("*.npz"):
        file.rename(tmp_path / "collected" / file.name)
    checkpoint = checkpoint_of(tmp_path / "old")
    del checkpoint["run"]["data"]["physics"]
    checkpoint["format_version"] = 1
    del checkpoint["hyper_parameters"]["dataset"]
    torch.save(checkpoint, tmp_path / "old" / "checkpoints" / "last.ckpt")

    install("3.3.7")
    assert "Collecting" not in succeeds(*train, f"run_dir={tmp_path}/old", "steps=6").out
    assert "Collecting" in succeeds(*train, f"run_dir={tmp_path}/new").out
