"""A state and cameras, from the file to an exported policy."""

import numpy as np
import onnxruntime
import pytest
import torch
from recordings import EPISODE, SHADE, TOP, images, write_recording, write_video
from support import QUICK, refusal, succeeds, write_hdf5

from reform_pl import UserError, load_policy, load_transitions
from reform_pl.data.batch import BatchSpec
from reform_pl.data.sampling import Sampler


def assert_frames_go_with_their_states(packed):
    state = packed[:, 0, 0, -1]
    np.testing.assert_allclose(
        packed[..., :-1], np.broadcast_to(state[:, None, None, None], packed[..., :-1].shape), atol=4
    )


@pytest.mark.parametrize("version", ["v2.1", "v3.0"])
def test_each_row_of_a_lerobot_recording_gets_its_own_frames(version, tmp_path):
    data = load_transitions(write_recording(tmp_path, version), image_size=(8, 10))
    assert (len(data), data.episodes, data.observation_shape) == (15, 3, (8, 10, 7))
    batch = Sampler(data, torch.device("cpu"), BatchSpec(chunk=2)).sample(
        40, torch.Generator().manual_seed(0), augment=True
    )
    for packed in (data.observations, data.next_observations, batch.observations, batch.next_observations):
        assert_frames_go_with_their_states(np.asarray(packed))
    assert load_transitions(tmp_path, cameras=[]).observation_shape == (2,)


def test_a_video_that_is_short_missing_or_too_large(tmp_path):
    video = write_recording(tmp_path, "v3.0") / f"videos/{TOP}/chunk-000/file-001.mp4"
    with pytest.raises(UserError, match=r"GB of memory.*image_size"):
        load_transitions(tmp_path, image_size=100_000)
    write_video(video, SHADE[:3])
    with pytest.raises(UserError, match=r"no frame at 0\.300 s"):
        load_transitions(tmp_path)
    video.unlink()
    with pytest.raises(UserError, match=r"file-001\.mp4 is missing"):
        load_transitions(tmp_path)


def write_demos(path, with_state=True):
    arrays = {}
    for number in range(3):
        shades = SHADE[number == EPISODE]
        seen = {"front": images(shades, (3, 16, 20)), "side": images(shades, (9, 9))}
        seen |= {"joints": np.column_stack([shades, -shades]).astype(float)} if with_state else {}
        demo = {f"obs/{key}": values[:-1] for key, values in seen.items()} | {"actions": shades[1:] / 7}
        demo |= {f"next_obs/{key}": values[1:] for key, values in seen.items()}
        arrays |= {f"data/demo_{number}/{key}": values for key, values in demo.items()}
    return write_hdf5(path, arrays)


@pytest.mark.parametrize(("algo", "with_state"), [("reform-tanh", True), ("ifql", True), ("bc", False)])
def test_cameras_go_through_training_acting_judging_and_export(algo, with_state, tmp_path):
    log, run = write_demos(tmp_path / "demos.h5", with_state), tmp_path / "run"
    data = ["env=custom", f"data.path={log}", "data.image_size=8", "data.reward=end"]
    assert "cameras from obs/front, obs/side" in succeeds("train", *QUICK, *data, f"algo={algo}", f"run_dir={run}").out
    succeeds("evaluate", f"run={run}", "audit=true")
    succeeds("export", f"run={run}")
    assert "has no camera rear" in refusal("train", *QUICK, *data, "data.cameras=[rear]", f"run_dir={tmp_path}/other")

    policy, rng = load_policy(run), np.random.default_rng(0)
    seen = {"front": rng.integers(0, 256, (2, 8, 8, 3), np.uint8), "side": rng.integers(0, 256, (2, 8, 8), np.uint8)}
    seen["joints"], noise = np.float32([[50, -50], [90, -90]]), policy.draw_noise(2, seed=0)
    actions = policy.act(seen, noise=noise)
    inputs = {"observation": seen["joints"][:, : 2 * with_state], "noise": noise}
    inputs["images"] = np.concatenate([seen["front"], seen["side"][..., None]], axis=-1, dtype=np.float32)
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(run / "policy.onnx").run(None, inputs)[0], actions, atol=1e-3
    )

    one = {key: values[1] for key, values in seen.items()}
    np.testing.assert_allclose(policy.act(one, noise=noise[1]), actions[1], atol=1e-3)
    assert policy.act(one | {"front": np.zeros((3, 48, 64), np.uint8)}).shape == (1,)
    with pytest.raises(UserError, match="has no obs/side"):
        policy.act({"front": one["front"], "joints": one["joints"]})


def test_the_policy_learns_from_both_the_state_and_the_camera(tmp_path):
    rng = np.random.default_rng(0)
    bright, position = rng.integers(0, 2, 400), rng.uniform(-1, 1, 400)
    log = {"obs/position": 500 + position, "obs/camera": images(200 * bright, (8, 8, 3))}
    write_hdf5(tmp_path / "log.h5", log | {"action": np.column_stack([2 * bright - 1.0, position])})
    learning = ["algo=bc", "steps=150", "model.hidden_dims=[32]", "model.batch_size=32", "model.flow_predicts=action"]
    data = ["env=custom", f"data.path={tmp_path}/log.h5", "data.image_size=8", "model.lr=0.003", "model.flow_steps=1"]
    succeeds("train", *QUICK, *data, *learning, f"run_dir={tmp_path}/run")
    actions = load_policy(tmp_path / "run").act(log, seed=0)
    assert np.abs(actions - np.column_stack([2 * bright - 1, position])).mean(0).max() < 0.25
