"""Files written by earlier releases must keep opening. Never regenerate them: add a folder for each new version."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, assert_identical, checkpoint_of, plain_trainer, refusal, result_of, succeeds

from reform_pl import SafePolicy, TransitionsDataModule, load_policy, load_transitions
from reform_pl.agents import BC
from reform_pl.models.vision.encoder import Encoder
from reform_pl.runs.folder import read_result
from reform_pl.storage.checkpoints import read_checkpoint

STORED = ROOT / "tests" / "stored"
# v1-additions has what came later within format 1: more algorithms, averaged weights, features, cameras
# and online fine-tuning. v1-guide has a guided run, and explore data that was collected with too little noise.
# v1-recording has a run on reading 2 of a LeRobot dataset: its features sorted, and its camera cam_high passed over.
# v1-stages has a plan with its stages, keypoints, experience with cameras (version 2), names, angles and depth.
# v1-serving has a checkpoint with an envelope, a recording of serve, and an export for LeRobot (see test_lerobot.py).
# v1-critics is fine-tuned with online.critics_apart.
# v1-faults has runs on angles that wrap, with and without unwrapping, and a recording with an episode never judged.
# v1-checks has a checked log (quaternions, a parked entry, limits), a kept checkpoint, and a stage that was stopped.
# v2-goals has format 2: plans for a reward and for goals, and keypoints.
# v2-runs has whole folders of format 2: a lone run, one with AdamW and a scheduler, and a stack of two.
EXPECTED = {folder.name: json.loads((folder / "expected.json").read_text()) for folder in sorted(STORED.iterdir())}


@pytest.mark.parametrize(("folder", "name"), [(f, name) for f in EXPECTED for name in EXPECTED[f]["actions"]])
def test_a_checkpoint_acts_as_it_did(folder, name):
    case = EXPECTED[folder]["actions"][name]
    policy = load_policy(STORED / folder / f"{name}.ckpt")
    action = policy.act(case["observation"], noise=case["noise"], goal=case.get("goal"))
    np.testing.assert_allclose(action, case["action"], atol=1e-5)


@pytest.mark.parametrize(
    ("folder", "network", "curve"),
    [
        ("v1", "one_step", [3, 6]),
        ("v1-additions", "averaged.bc_flow.field", []),
        ("v1-recording", "bc_flow.field", []),
        ("v1-faults", "bc_flow.field", []),
        ("v1-checks", "averaged.bc_flow.field", []),
        ("v1-stages", "planner.reward.of_parts.0", []),
        ("v2-runs", "one_step", []),
    ],
)
def test_a_run_folder_continues_to_the_same_weights_and_is_reported(folder, network, curve, tmp_path, monkeypatch):
    shutil.copytree(STORED / folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    if curve:  # A report needs scores.
        succeeds("report", "runs=run", "out=report")
    before = read_result(tmp_path / "run" / "result.json")["settings"]
    succeeds("train", *EXPECTED[folder]["arguments"], "steps=6")
    assert [point["step"] for point in result_of(tmp_path / "run")["curve"]] == curve
    assert result_of(tmp_path / "run")["settings"] == before
    bias = checkpoint_of(tmp_path / "run")["state_dict"][f"{network}.layers.0.bias"]
    np.testing.assert_allclose(bias, EXPECTED[folder]["bias_at_step_6"], atol=1e-5)


@pytest.mark.parametrize("folder", ["v1-additions", "v1-stages", "v1-critics"])
def test_an_online_run_continues_on_its_experience(folder, tmp_path, monkeypatch):
    shutil.copytree(STORED / folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("reform_pl.envs.simulator.Simulator.can_share_a_process", True)  # Workers are slow to start.
    expected = EXPECTED[folder]["online"]
    assert load_transitions("online/experience").checksum() == expected["checksum"]
    played = {path: path.read_bytes() for path in tmp_path.glob("online/experience/*")}
    before = read_result(tmp_path / "online" / "result.json")["settings"]
    succeeds("train", *expected["arguments"], "online.steps=10")
    assert result_of(tmp_path / "online")["settings"] == before
    assert (
        len(load_transitions("online/experience"))
        == checkpoint_of(tmp_path / "online")["FineTuningData"]["env_steps"]
        == 10
    )
    assert all(path.read_bytes() == content for path, content in played.items())
    if not before["online.critics_apart"]:  # With it, an update now draws its noise for one batch and not two.
        bias = checkpoint_of(tmp_path / "online")["state_dict"]["value.layers.0.bias"]
        np.testing.assert_allclose(bias, expected["bias_after_10_steps"], atol=1e-5)


@pytest.fixture
def inside(tmp_path, monkeypatch):
    def inside(folder):
        monkeypatch.chdir(shutil.copytree(STORED / folder, tmp_path / folder))
        return EXPECTED[folder]

    return inside


def test_a_guided_run_is_audited_and_exported_and_lends_its_flow(inside):
    arguments = [key for key in inside("v1-guide")["arguments"] if key != "algo.guide=true"]
    assert read_result(Path("run/result.json"))["settings"]["algo.guide"] is True
    succeeds("export", "run=run")
    audited = succeeds("evaluate", "run=run", "audit=true")
    assert "the data's support" in audited.out + audited.err and "Q averages" not in audited.out + audited.err
    before = Path("run/checkpoints/last.ckpt").read_bytes()
    assert "init=RUN" in refusal("train", *arguments, "algo=ifql", "steps=6")
    assert Path("run/checkpoints/last.ckpt").read_bytes() == before and Path("run/result.json").exists()
    same = ["model.standardize_actions=false", "model.contact_features=false", "algo.chunk=1"]
    started = succeeds("train", *arguments, *same, "steps=2", "init=run", "run_dir=anew")
    assert "run: bc_flow." in started.out + started.err


@pytest.mark.parametrize("run", ["scheduled", "stacked/1"])
def test_a_schedule_and_a_stack_continue_to_the_same_weights(run, inside):
    expected = inside("v2-runs")[run]
    succeeds("train", *expected["arguments"], "steps=6")
    bias = checkpoint_of(Path(run))["state_dict"]["one_step.layers.0.bias"]
    np.testing.assert_allclose(bias, expected["bias_at_step_6"], atol=1e-5)


def test_a_run_on_angles_that_wrap_continues_as_it_began_and_cannot_be_switched(inside):
    arguments = inside("v1-faults")["wrapped_arguments"]
    assert "data.unwrap_angles" in refusal("train", *arguments, "steps=6", "data.unwrap_angles=true")
    succeeds("train", *arguments, "steps=6")
    assert result_of(Path("wrapped"))["steps"] == 6
    assert not load_policy("wrapped").agent.preprocessor.schema.angles


def test_a_run_whose_log_now_reads_differently_opens_and_is_not_continued(inside):
    arguments = inside("v1-recording")["arguments"]
    Path("recording").rename("moved")  # Its columns can then no longer be listed in their old order.
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.name != ".lock"}
    assert "now reads differently" in refusal("train", *arguments, "data.path=moved", "steps=6")
    assert all(path.read_bytes() == content for path, content in before.items())
    succeeds("export", "run=run", "format=pt2")


def test_a_stage_that_was_stopped_goes_on_from_its_progress(inside, monkeypatch):
    expected, rounds, rate = inside("v1-checks")["stopped"], [], Encoder.rate
    stored = torch.load("stopped/stages/vision/progress.pt", weights_only=True)["weights"]

    def noting(encoder, done):
        rounds.append((done, copy.deepcopy(encoder.state_dict())))
        return rate(encoder, done)

    monkeypatch.setattr(Encoder, "rate", noting)
    succeeds("train", *expected["arguments"])
    ((done, weights),) = rounds
    assert done == 0.5
    assert_identical(*({key: one[key] for key in stored if key.startswith("cameras.")} for one in (weights, stored)))
    halves = [stored[f"lessons.coverage.{number}.colours"] for number in (2, 3)]
    assert weights["auxiliary.coverage.1.colours"].equal(torch.cat(halves))


def test_old_and_new_results_of_one_method_are_pooled(inside):
    arguments = inside("v1")["arguments"]
    succeeds("train", *arguments, "steps=3", "seed=1", "run_dir=new")
    assert read_result(Path("run/result.json"))["settings"] == result_of(Path("new"))["settings"]


def test_lightnings_own_ways_open_an_old_checkpoint():
    path = STORED / "v1-faults" / "run" / "checkpoints" / "last.ckpt"
    agent = BC.load_from_checkpoint(path, compile=False)
    assert_identical(agent.state_dict(), load_policy(path).agent.state_dict())
    trainer = plain_trainer(read_checkpoint(path)["global_step"] + 1)
    trainer.fit(agent, TransitionsDataModule(load_transitions(STORED / "v1-faults" / "wraps.npz")), ckpt_path=path)
    assert trainer.global_step == trainer.max_steps


def test_a_recording_that_was_cut_off_is_whole_and_no_success():
    folder = STORED / "v1-faults" / "dropped"
    assert load_transitions(folder).checksum() == EXPECTED["v1-faults"]["dropped_checksum"]
    data = load_transitions(folder, reward="end")
    assert data.masks[data.episode_ends].tolist() == [1, 0]


@pytest.mark.parametrize(("folder", "name"), [("v1", "collected"), ("v1-checks", "explore")])
def test_collected_data(folder, name):
    assert load_transitions(STORED / folder / f"{name}.npz").checksum() == EXPECTED[folder]["collected_checksum"]


def test_limits_and_recordings():
    folder, expected = STORED / "v1-serving", EXPECTED["v1-serving"]
    case = expected["actions"]["arm"]
    action = SafePolicy(load_policy(folder / "arm.ckpt")).act(case["observation"], noise=case["noise"])
    np.testing.assert_allclose(action, case["safe_action"], atol=1e-5)
    for reward in (None, "end"):
        found = load_transitions(folder / "recording", image_size=8, reward=reward)
        assert found.checksum() == expected["recording_checksums"][str(reward)]
