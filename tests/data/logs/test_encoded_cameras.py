"""Cameras under any name and in any encoding, and depth."""

import io
import json

import h5py
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import zarr
from PIL import Image
from recordings import arm, images, png, read_with, remedies, write_arm
from support import QUICK, succeeds, write_hdf5

from reform_pl import UserError, load_policy, load_transitions

SHADES = 20 + 25 * np.arange(8)
COLOURED = images(SHADES, (16, 20, 3)) + np.uint8([20, 10, 0])
STATE = {"observations/qpos": np.column_stack([SHADES, -SHADES]) / 7, "action": SHADES[:, None] / 9}
CAMERA = "observations/images/cam_high"


def jpeg(image):
    Image.fromarray(image).save(content := io.BytesIO(), "JPEG", quality=95)
    return content.getvalue()


def padded(width):
    return np.stack([np.frombuffer(jpeg(image).ljust(width, b"\0"), np.uint8) for image in COLOURED])


def ragged(contents):
    cells = np.empty(len(contents), h5py.vlen_dtype(np.uint8))
    cells[:] = [np.frombuffer(content + bytes(number), np.uint8) for number, content in enumerate(contents)]
    return cells


def assert_coloured(data):
    assert data.states.shape[1] == 2
    seen = data.cameras.frames[data.cameras.index][: len(COLOURED), 0, 0]
    np.testing.assert_allclose(seen, COLOURED[:, 0, 0], atol=3)


@pytest.mark.parametrize("name", [CAMERA, "observations/images/cam_low", "obs/side_id", "wrist"])
def test_a_camera_is_known_by_its_shape_whatever_its_name(name, tmp_path, caplog):
    data = load_transitions(write_hdf5(tmp_path / "log.h5", STATE | {name: COLOURED, f"next_{name}": COLOURED}))
    assert_coloured(data)
    assert list(data.cameras.parts.cameras) == [name]
    assert not caplog.text


@pytest.mark.parametrize(
    "encoded",
    [
        lambda: padded(900),
        lambda: np.array(list(map(jpeg, COLOURED))),
        lambda: ragged(list(map(jpeg, COLOURED))),
        lambda: np.array([png(image)["bytes"] for image in COLOURED]),
    ],
    ids=["padded", "byte strings", "ragged", "png"],
)
def test_encoded_frames_are_decoded_and_never_become_state(encoded, tmp_path):
    path = write_hdf5(tmp_path / "log.h5", STATE | {CAMERA: encoded()})
    assert_coloured(load_transitions(path))
    listed = {"observations": ["observations/qpos", CAMERA]}
    assert_coloured(load_transitions(path, columns=listed))
    for columns in (None, listed):
        assert load_transitions(path, columns=columns, cameras=[]).observation_shape == (2,)


def test_padding_may_differ_and_a_broken_frame_is_named(tmp_path):
    frames = [padded(900 + number) for number in range(3)]
    frames[1][5, 300:] = 0
    for number, cells in enumerate(frames):
        write_hdf5(tmp_path / f"episode_{number}.hdf5", STATE | {CAMERA: cells})
    with pytest.raises(UserError, match="cam_high at episode 1, frame 5: its bytes are not a whole image") as refused:
        load_transitions(tmp_path)
    assert_coloured(data := read_with(tmp_path, *remedies(str(refused.value))[0]))
    assert (data.episodes, len(data.cameras.frames)) == (2, 16)


@pytest.mark.parametrize("pattern", ["frames/{}.jpg", "frames\\{}.jpg", "/home/lab/day 1/frames/{}.jpg"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_image_files_that_a_table_names(pattern, kind, tmp_path):
    (tmp_path / "frames").mkdir()
    for number, image in enumerate(COLOURED):
        (tmp_path / "frames" / f"{number}.jpg").write_bytes(jpeg(image))
    table = pd.DataFrame({"state_0": SHADES / 7, "state_1": 1.0, "action": SHADES / 9})
    getattr(table.assign(photo=[pattern.format(row) for row in range(8)]), f"to_{kind}")(
        path := tmp_path / f"log.{kind}"
    )
    assert_coloured(load_transitions(path))
    (tmp_path / "frames" / "6.jpg").unlink()
    with pytest.raises(UserError, match=r"photo at episode 0, frame 6: .*6\.jpg is missing") as refused:
        load_transitions(path)
    assert read_with(path, *remedies(str(refused.value))[0]).observation_shape == (2,)


def tiff(image):
    Image.fromarray(image).save(content := io.BytesIO(), "TIFF")
    return {"bytes": content.getvalue(), "path": None}


@pytest.mark.parametrize(
    ("dtype", "unit", "encode"),
    [(np.uint16, 1, png), (np.float32, 1e-3, tiff), (np.uint16, 1, None), (np.float32, 1e-3, None)],
)
def test_depth_keeps_its_values(dtype, unit, encode, tmp_path):
    depths = (unit * (400 + 130 * np.arange(8))[:, None, None] * np.ones((32, 40))).astype(dtype)
    if encode:
        path = write_arm(tmp_path, arm(1, 8).assign(**{"observation.images.top": list(map(encode, depths))}))
    else:
        path = write_hdf5(tmp_path / "log.h5", STATE | {"observations/range": depths})
    np.testing.assert_allclose(load_transitions(path).observations[:, 9, 9, 0], depths[:-1, 0, 0], rtol=1e-3)


def test_a_policy_takes_depth_as_it_was_logged(tmp_path):
    depths = np.random.default_rng(0).integers(300, 2000, (8, 32, 32), np.uint16)
    log, run = write_hdf5(tmp_path / "log.h5", STATE | {"depth": depths, CAMERA: COLOURED}), tmp_path / "run"
    succeeds("train", *QUICK, "algo=bc", "env=custom", f"data.path={log}", "data.image_size=8", f"run_dir={run}")
    succeeds("export", f"run={run}")
    policy, packed = load_policy(run), load_transitions(log, image_size=8).observations
    seen, noise = (
        {"qpos": STATE["observations/qpos"][:7], "depth": depths[:7], "cam_high": COLOURED[:7]},
        policy.draw_noise(7),
    )
    np.testing.assert_array_equal(actions := policy.act(seen, noise=noise), policy.act(packed, noise=noise))
    inputs = {"observation": np.float32(seen["qpos"]), "images": packed[..., :-1], "noise": noise}
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(run / "policy.onnx").run(None, inputs)[0], actions, atol=1e-3
    )
    assert (
        200
        < policy.agent.preprocessor.encode_observations(policy.agent.preprocessor.action_low.new_tensor(packed))[
            ..., 0
        ].max()
        <= 255
    )
    with pytest.raises(UserError, match="depth must be uint16 depths, as in the log"):
        policy.act(seen | {"depth": depths[:7] / 1000})


def test_a_zarr_array_that_is_not_asked_for_needs_no_codec(tmp_path, caplog):
    root = zarr.open_group(path := tmp_path / "log.zarr", zarr_format=2)
    root["data/state"], root["data/action"], root["data/camera_0"] = *STATE.values(), COLOURED
    description = path / "data" / "camera_0" / ".zarray"
    description.write_text(
        json.dumps(json.loads(description.read_text()) | {"compressor": {"id": "imagecodecs_jpeg9"}})
    )
    assert load_transitions(path, cameras=[]).observation_shape == (2,) and not caplog.text
    for cameras in (None, ["camera_0"]):
        with pytest.raises(UserError, match="camera_0 cannot be read: its codec imagecodecs_jpeg9"):
            load_transitions(path, cameras=cameras)
