"""Learning from cameras through a stage, from end to end."""

import json
import shutil

import chase
import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from support import (
    agent_for,
    assert_identical,
    checkpoint_of,
    plain_trainer,
    refusal,
    result_of,
    succeeds,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy, load_transitions
from reform_pl.agents import Steer
from reform_pl.models.vision.encoder import Encoder
from reform_pl.models.vision.keypoints import Keypoints, exposed

SMALL = ["experiment=cpu", "compile=false", "model.hidden_dims=[48,48]", "model.critic_dims=[8]", "algo.chunk=1"]
SMALL += ["model.batch_size=64", "env=custom", "device=cpu", "eval.envs=1"]
BRIEF = ["steps=2", "model.vision_steps=25", "eval.episodes=0"]


@pytest.fixture(autouse=True, scope="module")
def in_one_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("reform_pl.envs.simulator.Simulator.can_share_a_process", True)
        patch.setattr("reform_pl.envs.simulator.ensure_renderer", lambda: None)
        yield


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chase")
    np.savez(folder / "log.npz", **chase.demonstrations())
    arguments = ["train", *SMALL, f"data.path={folder}/log.npz", "data.image_size=32", "env.id=chase:Chase-v0"]
    succeeds(*arguments, "algo=bc", "model.vision_steps=250", "steps=600", "eval.episodes=12", f"run_dir={folder}/run")
    return folder / "run", arguments


@pytest.fixture
def brief(tmp_path):
    np.savez(tmp_path / "log.npz", **chase.demonstrations(4))
    return ["train", *SMALL, *BRIEF, f"data.path={tmp_path}/log.npz", "data.validation_share=0.25"]


def test_it_reaches_what_only_the_cameras_show(trained, tmp_path):
    run, arguments = trained
    assert result_of(run)["settings"]["model.vision"] == "keypoints"
    assert result_of(run)["eval"]["success"] >= 0.9
    succeeds(*arguments, "algo=bc", "data.cameras=[]", "steps=200", "eval.episodes=12", f"run_dir={tmp_path}")
    assert result_of(tmp_path)["eval"]["success"] <= 0.5


def test_a_keypoint_follows_the_target_to_within_a_pixel(trained):
    encoder, rng = load_policy(trained[0]).agent.preprocessor.encoder, np.random.default_rng(1)
    targets = rng.uniform(-0.6, 0.6, (30, 2))
    frames = [np.dstack(list(chase.observation(np.full(2, 0.7), one)["images"].values())) for one in targets]
    points = encoder.keypoints(torch.tensor(np.array(frames)))[:, 0].numpy()
    assert (points - targets[:, None]).std(0).max(1).min() < 2 / chase.SIDE


def test_points_move_with_the_picture_and_not_with_the_light():
    torch.manual_seed(0)
    network, frames = (
        Keypoints(3, of_pixels=True),
        torch.tensor(chase.picture([((0, 0), (0, 200, 0))], 64))[None].float(),
    )
    with torch.no_grad():
        network.responses.weight.abs_().mul_(30)
        points, moved, darker = (network.points(exposed(one)) for one in (frames, frames.roll(8, 2), 0.8 * frames))
    torch.testing.assert_close(moved - points, torch.tensor([0.25, 0]).expand_as(points), atol=0.01, rtol=0)
    torch.testing.assert_close(darker, points, atol=0.005, rtol=0)


def test_training_and_acting_see_the_same(trained):
    preprocessor, data = (
        load_policy(trained[0]).agent.preprocessor,
        load_transitions(chase.demonstrations(2), image_size=32),
    )
    seen = preprocessor.encoder.applied(data)
    for raw, vectors in ((data.observations, seen.observations), (data.next_observations, seen.next_observations)):
        found, wanted = (preprocessor.encode_observations(torch.tensor(values)) for values in (raw, vectors))
        torch.testing.assert_close(found, wanted, atol=1e-4, rtol=0)


def test_the_keypoints_can_be_seen_and_the_run_judged(trained):
    run = trained[0]
    assert "eval/keypoints" in EventAccumulator(str(run)).Reload().Tags()["images"]
    assert "vision/held_out_error" in EventAccumulator(str(run / "stages/vision")).Reload().Tags()["scalars"]
    succeeds("evaluate", f"run={run}", "episodes=1", "video=gif", "audit=true", "fqe=true", "fqe_steps=5")
    assert Image.open(run / "evaluation-seed0.gif").size == (3 * 48, 48)
    report = json.loads((run / "evaluation-seed0.json").read_text())
    assert not report["audit"]["flagged"]
    assert report["fqe"]["value"] < 0


@pytest.mark.parametrize("form", ["onnx", "pt2"])
def test_an_export_takes_frames_of_any_size(trained, form, tmp_path):
    succeeds("export", f"run={trained[0]}", f"out={(path := tmp_path / f'policy.{form}')}")
    policy, seen = load_policy(trained[0]), chase.observation(np.zeros(2), np.array([0.1, -0.2]), 120)
    seen["images"] = {name: frame.repeat(2, 1) for name, frame in seen["images"].items()}
    inputs = {"observation": seen["hand"][None], "noise": policy.draw_noise(1, seed=0)}
    inputs["images"] = np.dstack(list(seen["images"].values()))[None].astype(np.float32)
    if form == "onnx":
        found = onnxruntime.InferenceSession(path).run(None, inputs)[0]
    else:
        found = torch.export.load(path).module()(*map(torch.tensor, inputs.values())).numpy()
    np.testing.assert_allclose(
        found[0], policy.act({"hand": seen["hand"]} | seen["images"], noise=inputs["noise"]), atol=0.02
    )


def test_init_keeps_the_encoder_and_compare_ranks_those_that_share_it(trained, tmp_path, monkeypatch):
    run, arguments = trained
    monkeypatch.setattr(Encoder, "prepare", lambda *_: pytest.fail("fitted again"))
    shutil.copytree(run, tmp_path / "runs/first")
    spoiled = ["algo=bc", "steps=3", "model.lr=1", "eval.episodes=0"]
    succeeds(*arguments, *spoiled, f"init={run}", f"run_dir={tmp_path}/runs/spoiled")
    succeeds("compare", f"runs={tmp_path}/runs", f"out={tmp_path}", "episodes=8", "model_steps=400")
    assert [entry["name"] for entry in json.loads((tmp_path / "ranking.json").read_text())["ranking"]] == [
        "first",
        "spoiled",
    ]


def test_compare_refuses_different_encoders(brief, tmp_path):
    for seed in (0, 1):
        succeeds(*brief, "data.image_size=16", f"seed={seed}", f"run_dir={tmp_path}/runs/{seed}")
    assert "different encoders" in refusal("compare", f"runs={tmp_path}/runs", f"out={tmp_path}")


def test_fine_tuning_keeps_its_frames_as_a_log_and_continues_on_them(brief, tmp_path):
    arguments = [*brief, "data.image_size=16", "env.id=chase:Chase-v0", "online.envs=2", "online.updates_per_step=0.1"]
    for steps in (30, 60):
        succeeds(*arguments, f"online.steps={steps}", f"run_dir={tmp_path}/run")
    both = load_transitions([tmp_path / "log.npz", tmp_path / "run/experience"], image_size=16)
    assert (len(both), list(both.cameras.parts.cameras)) == (4 * chase.STEPS + 60, ["obs/top", "obs/wrist"])
    assert "model.vision=keypoints" in refusal(
        *arguments, "online.steps=9", "model.vision=impala", f"run_dir={tmp_path}/b"
    )


def test_a_steered_base_is_shown_the_frames_and_judged_on_features():
    data, shown = load_transitions(chase.demonstrations(3), image_size=16), []

    def base(observations, noise):
        shown.append(observations["obs/top"])
        return noise.clip(-1, 1)

    options = {"base": base, "vision": "keypoints", "vision_steps": 25, "hidden_dims": (8,), "compile": False}
    agent = Steer.from_data(data, **options, averaging=0.1, candidates=3)
    plain_trainer(2).fit(agent, TransitionsDataModule(data, batch_size=4))
    assert Policy(agent).act(data.observations[0]).shape == (2,)
    np.testing.assert_array_equal(shown[-1], data.cameras.frames[[0, 0, 0], ..., :3])
    with pytest.raises(UserError, match=r"model\.vision=impala"):
        Steer.from_data(data, **options, noise_bound=1)


def test_a_lone_image_is_seen_too():
    log = chase.demonstrations(3)
    data = load_transitions({"observations": log["obs/top"]} | {k: log[k] for k in ("action", "episode", "reward")})
    agent = agent_for("reform", data, "model.vision=keypoints", "model.vision_steps=25")
    plain_trainer(2).fit(agent, TransitionsDataModule(data, batch_size=4))
    assert agent.observation_shape == (32,)
    assert Policy(agent).act(log["obs/top"][:5]).shape == (5, 2)


def test_a_kill_during_the_stage_resumes_to_the_same_weights(brief, tmp_path, monkeypatch):
    arguments = [*(one for one in brief if "vision_steps" not in one), "model.vision_steps=75", "data.image_size=16"]
    succeeds(*arguments, f"run_dir={tmp_path}/whole")
    monkeypatch.setattr("reform_pl.training.checkpointing._SAVE_EVERY_SECONDS", 0)
    rate, rounds = Encoder.rate, []

    def dies_once(encoder, done):
        rounds.append(done)
        if len(rounds) == 3:
            raise SystemExit(137)
        return rate(encoder, done)

    monkeypatch.setattr(Encoder, "rate", dies_once)
    with pytest.raises(AssertionError):
        succeeds(*arguments, f"run_dir={tmp_path}/killed")
    succeeds(*arguments, f"run_dir={tmp_path}/killed")
    assert rounds == [0, 1 / 3, 2 / 3, 2 / 3]
    assert_identical(*(checkpoint_of(tmp_path / name)["state_dict"] for name in ("whole", "killed")))


def test_a_run_keeps_the_vision_and_the_size_that_it_began_with(brief, tmp_path):
    arguments = [*brief, "model.batch_size=2", "model.bc_steps=0", f"run_dir={tmp_path}/run"]
    succeeds(*arguments, "model.vision=impala")
    succeeds(*arguments, "steps=3")
    preprocessor = load_policy(tmp_path / "run").agent.preprocessor
    assert (preprocessor.encoder, preprocessor.parts.size, result_of(tmp_path / "run")["steps"]) == (None, (64, 64), 3)


def test_an_environment_that_lacks_a_camera_is_refused_before_training(brief, tmp_path):
    log = chase.demonstrations(4)
    log["obs/side"] = log.pop("obs/top")
    np.savez(tmp_path / "log.npz", **log)
    arguments = [*brief, "data.image_size=16", "env.id=chase:Chase-v0", f"run_dir={tmp_path}/run"]
    assert "obs/side" in (message := refusal(*arguments)) and "images/top" in message
    succeeds(*arguments, "data.cameras=[obs/wrist]", "eval.episodes=1")


def test_a_run_takes_the_size_of_the_run_that_it_starts_from(brief, tmp_path):
    succeeds(*brief, "data.image_size=16", f"run_dir={tmp_path}/first")
    succeeds(*brief, f"init={tmp_path}/first", f"run_dir={tmp_path}/second")
    assert result_of(tmp_path / "second")["data"]["image_size"] == [16, 16]
