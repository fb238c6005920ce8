"""Files written by earlier releases must keep opening. Never regenerate them: add a folder for each new version."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT, checkpoint_of, result_of, succeeds

from reform_pl import load_policy, load_transitions

STORED = ROOT / "tests" / "stored" / "v1"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("algo", EXPECTED["actions"])
def test_a_checkpoint_acts_as_it_did(algo):
    case = EXPECTED["actions"][algo]
    action = load_policy(STORED / f"{algo}.ckpt").act(case["observation"], noise=case["noise"])
    np.testing.assert_allclose(action, case["action"], atol=1e-5)


def test_a_run_folder_continues_to_the_same_weights_and_is_reported(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    succeeds("report", "runs=run", "out=report")
    succeeds("train", *EXPECTED["arguments"], "steps=6")
    assert [point["step"] for point in result_of(tmp_path / "run")["curve"]] == [3, 6]
    bias = checkpoint_of(tmp_path / "run")["state_dict"]["one_step.layers.0.bias"]
    np.testing.assert_allclose(bias, EXPECTED["bias_at_step_6"], atol=1e-5)


def test_collected_data():
    assert load_transitions(STORED / "collected.npz").checksum() == EXPECTED["collected_checksum"]
