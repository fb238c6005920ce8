import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from support import DISTINCT, QUICK, agent_for, flat_log, random_transitions, refusal, succeeds

from reform_pl import Policy, load_policy
from reform_pl.deploy import exporting

DATA = replace(random_transitions(), action_low=np.float32([-5, 0]), action_high=np.float32([1, 2]))
WITHOUT_TORCH = """
import json, sys
import numpy as np, onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
observation, noise = (np.float32(part) for part in json.load(sys.stdin))
print(json.dumps(session.run(["action"], {"observation": observation, "noise": noise})[0].tolist()))
assert "torch" not in sys.modules
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    np.savez(folder / "log.npz", **flat_log())
    succeeds("train", *QUICK, "env=custom", f"data.path={folder}/log.npz", f"run_dir={folder}/run")
    (folder / "log.npz").unlink()
    return folder / "run"


def test_onnx_runs_without_torch_and_says_how_to_draw_its_noise(run):
    succeeds("export", f"run={run}")
    metadata = json.loads(
        onnxruntime.InferenceSession(run / "policy.onnx").get_modelmeta().custom_metadata_map["reform_pl"]
    )
    assert metadata["noise"].items() >= {"distribution": "ball", "radius": 2**0.5, "shape": [2]}.items()
    policy, observations = load_policy(run), flat_log()["observations"]
    noise = policy.draw_noise(len(observations), seed=1)

    inputs = json.dumps([observations.tolist(), noise.tolist()])
    output = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_TORCH, run / "policy.onnx"], input=inputs, text=True
    )

    np.testing.assert_allclose(json.loads(output), policy.act(observations, noise=noise), atol=1e-4)
    assert b"reform_pl/" not in (run / "policy.onnx").read_bytes()


def test_pt2_takes_any_batch_and_holds_no_critic(run, tmp_path):
    succeeds("export", f"run={run}/checkpoints/last.ckpt", f"out={tmp_path}/policy.pt2")
    program, policy = torch.export.load(tmp_path / "policy.pt2"), load_policy(run)
    for size in (1, 5):
        observations, noise = flat_log()["observations"][:size], policy.draw_noise(size)
        actions = program.module()(torch.tensor(observations), torch.tensor(noise))
        np.testing.assert_allclose(actions, policy.act(observations, noise=noise), atol=1e-5)
    assert all(weight.ndim < 3 for weight in [*program.constants.values(), *program.state_dict.values()])


@pytest.mark.parametrize("algo", DISTINCT)
def test_every_algorithm_exports(algo):
    agent = agent_for(algo, DATA, "model.hidden_dims=[8]").requires_grad_(False)
    session = onnxruntime.InferenceSession(exporting.export(agent, "onnx", {})[0])
    noise = Policy(agent).draw_noise(len(DATA), seed=3)
    (actions,) = session.run(["action"], {"observation": DATA.observations, "noise": noise})
    np.testing.assert_allclose(actions, Policy(agent).act(DATA.observations, noise=noise), atol=1e-4)


def test_a_graph_that_disagrees_is_not_written(run, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting._Graph, "forward", lambda self, observation, noise: self._act(observation, -noise))
    assert "differs from the original" in refusal("export", f"run={run}", f"out={tmp_path}/policy.pt2")
    assert not list(tmp_path.iterdir())


def test_mistakes(run):
    assert "run is required" in refusal("export")
    assert "no checkpoint" in refusal("export", f"run={run}/nothing")
    assert "'onnx', 'pt2' or 'lerobot'" in refusal("export", f"run={run}", "format=tflite")
    assert "would overwrite" in refusal("export", f"run={run}", f"out={run}/checkpoints/last.ckpt")
