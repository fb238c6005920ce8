"""All that must work on a GPU. REFORM_PL_TEST_DEVICE=cpu rehearses it without one."""

import os

import chase
import numpy as np
import pytest
import shelf
import torch
from support import ALGOS, QUICK, ROOT, checkpoint_of, flat_log, result_of, succeeds, write_hdf5

from reform_pl import load_policy

DEVICE = os.environ.get("REFORM_PL_TEST_DEVICE", "cuda")
pytestmark = pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a CUDA GPU")
THERE = [f"device.accelerator={DEVICE}", f"compile={DEVICE == 'cuda'}"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tests" / "training")


def trains(*arguments):
    told = succeeds("train", *arguments).err
    assert not any(words in told for words in ("cannot be used", "cannot be captured", "Compiling failed")), told


def goes_there_and_back(tmp_path, *arguments):
    for steps, place in ((4, THERE), (8, THERE), (10, []), (12, THERE)):
        trains(*QUICK, *arguments, *place, f"steps={steps}", "run_dir=run")
    result = result_of(tmp_path / "run")
    assert (result["steps"], result["device"], result["eval"]["episodes"]) == (12, DEVICE, 1)
    succeeds("evaluate", "run=run", "episodes=1")
    succeeds("export", "run=run", "format=pt2")


@pytest.mark.parametrize("algo", ALGOS)
def test_every_algorithm_trains_resumes_evaluates_and_exports(algo, cube_file, tmp_path):
    goes_there_and_back(tmp_path, f"algo={algo}", f"data.path={cube_file}", "env.horizon=3", "eval.episodes=1")
    assert abs(load_policy("run").act(np.zeros(28))).max() <= 1


def test_a_plan(tmp_path):
    np.savez("log.npz", **shelf.play())
    log = ["env=custom", "data.path=log.npz", "env.id=shelf:Shelf-v0", "eval.episodes=1"]
    goes_there_and_back(tmp_path, *log, "algo=plan", "algo.skill_steps=100", "algo.model_steps=100")


@pytest.mark.parametrize("vision", ["keypoints", "impala"])
def test_cameras(vision, tmp_path):
    np.savez("log.npz", **chase.demonstrations(4))
    log = ["env=custom", "data.path=log.npz", "data.image_size=16", "env.id=chase:Chase-v0", "eval.episodes=1"]
    goes_there_and_back(tmp_path, *log, "algo=bc", f"model.vision={vision}", "model.vision_steps=25")


def test_online_fine_tuning(cube_file, tmp_path):
    given = [*QUICK, *THERE, f"data.path={cube_file}", "env.horizon=5", "algo=ifql", "online.envs=1", "run_dir=run"]
    for steps in (10, 20):
        trains(*given, f"online.steps={steps}")
    assert result_of(tmp_path / "run")["online_steps"] == 20


@pytest.mark.parametrize("precision", ["fp32", "tf32", "bf16"])
def test_a_stack_equals_a_lone_run_and_resumes_exactly(precision, tmp_path):
    log = ["env=custom", f"data.path={write_hdf5(tmp_path / 'log.h5', flat_log())}", f"device.precision={precision}"]
    stack = ["-m", "hydra/launcher=stacked", *QUICK, *THERE, *log, "seed=0,1"]
    for name, steps in (("whole", 140), ("broken", 70), ("broken", 140)):
        trains(*stack, f"steps={steps}", f"run_dir={name}/${{seed}}")
    trains(*QUICK, *THERE, *log, "seed=1", "steps=140", "run_dir=alone/1")
    whole, broken, alone = (checkpoint_of(tmp_path / name / "1")["state_dict"] for name in ("whole", "broken", "alone"))
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)
    torch.testing.assert_close(alone, whole, rtol=0, atol=2e-3 if precision == "fp32" else 3e-2)
