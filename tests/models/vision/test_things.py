"""Small things on a mottled table, before a noisy camera."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from support import result_of, succeeds
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import load_policy, load_transitions
from reform_pl.data.logs import cameras
from reform_pl.models.vision.auxiliary import tracking_loss
from reform_pl.models.vision.keypoints import moments
from reform_pl.models.vision.things import steadied
from reform_pl.models.vision.tracking import tracks

HEIGHT, WIDTH, STEPS = 64, 96, 12
TABLE = 120 + 110 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(HEIGHT, WIDTH, 3)), (1.2, 1.2, 0.7))
TRAIN = ["train", "experiment=cpu", "algo=bc", "env=custom", "compile=false", "model.hidden_dims=[8]", "steps=2"]
TRAIN += ["eval.episodes=0", "data.validation_share=0"]


def film(episodes, seed=0, shows_speck=lambda episode: True, noise=3):
    """A speck of two pixels stays where it is, and a box of two colours slides. A bar sweeps over the speck.

    Returns the log, and the two things' x and y in pixels [episodes, steps, 2, 2].
    """
    rng, (ys, xs), time = np.random.default_rng(seed), np.indices((HEIGHT, WIDTH)), np.arange(STEPS + 1)
    places = rng.uniform([[10, 10], [55, 10]], [[30, 54], [75, 54]], (episodes, 1, 2, 2)).repeat(STEPS + 1, 1)
    places[:, :, 1, 0] += time
    frames = np.tile(TABLE, (episodes, STEPS + 1, 1, 1, 1))
    for episode, step in np.ndindex(episodes, STEPS + 1):
        frame, (speck, box) = frames[episode, step], places[episode, step]
        shapes = [(box, 3, (240, 220, 20)), (box, 1, (20, 20, 20)), (speck, shows_speck(episode) - 0.01, (0, 60, 255))]
        for (x, y), reach, colour in shapes:
            cover = (reach + 0.5 - abs(xs - x)).clip(0, 1) * (reach + 0.5 - abs(ys - y)).clip(0, 1) * (reach > 0)
            frame += cover[..., None] * (colour - frame)
        frame[:, max(0, 4 * step - 8) : 4 * step] = (200, 30, 30)
    frames = frames * rng.uniform(0.9, 1.1, (episodes, 1, 1, 1, 1)) + rng.normal(0, noise, frames.shape)
    log = {"obs/top": frames.clip(0, 255).astype(np.uint8), "obs/bar": np.tile(time[:, None] / 9, (episodes, 1, 1))}
    log |= {"action": rng.uniform(-1, 1, (episodes, STEPS + 1, 1)), "episode": np.indices((episodes, STEPS + 1))[0]}
    return {key: values.reshape(-1, *values.shape[2:]) for key, values in log.items()}, places


def in_pixels(points):
    return (points.numpy() + 1) / 2 * [WIDTH, HEIGHT] - 0.5


def tracked(log):
    data = load_transitions(log, image_size=(HEIGHT, WIDTH))
    frames = torch.tensor(data.cameras.frames[data.cameras.index[data.state_index]]).float()
    return in_pixels(tracks(data, frames.__getitem__, 8))


def error_of_nearest(points, truth):
    """[n, count, 2] and [n, 2]. A point may keep to any one side of its thing."""
    offsets = points - truth[:, None]
    return np.nan_to_num(offsets.std(0).max(1), nan=np.inf).min()


def test_each_thing_is_tracked_to_a_fraction_of_a_pixel_even_while_it_is_hidden():
    log, places = film(12)
    found, truth = tracked(log), places[:, :STEPS].reshape(-1, 2, 2)
    assert found.shape[1] == 2
    assert max(error_of_nearest(found, truth[:, thing]) for thing in (0, 1)) < 0.4


def test_things_are_tracked_through_heavy_noise():
    log, places = film(16, noise=28)
    found, truth = tracked(log), places[:, :STEPS].reshape(-1, 2, 2)
    assert np.isfinite(found).mean(0).min() > 0.8
    for thing in (0, 1):
        offsets = found - truth[:, None, thing]
        assert np.nanmedian(np.linalg.norm(offsets - np.nanmedian(offsets, 0), axis=-1), 0).min() < 0.4


def test_a_thing_that_has_left_has_no_place():
    log, places = film(12)
    late = log["obs/top"].reshape(12, STEPS + 1, HEIGHT, WIDTH, 3)[:, 7:, :, 50:]
    late[:] = TABLE[:, 50:] + np.random.default_rng(0).normal(0, 9, late.shape)
    found = tracked(log).reshape(12, STEPS, -1, 2)
    box = np.linalg.norm(found[:, 0] - places[:, 0, 1:], axis=-1).mean(0).argmin()
    assert np.isfinite(found[:, 0, box]).all()
    assert np.isnan(found[:, -1, box]).all()


def test_steadying_averages_the_noise_and_leaves_no_trail_of_what_moves():
    scene = torch.full((4, 3, 40, 60), 100.0)
    for step, picture in enumerate(scene):
        picture[:, 10:20, 12 * step : 12 * step + 6] = 250
    error = steadied(scene + 5 * torch.randn(scene.shape, generator=torch.Generator().manual_seed(0))) - scene[0]
    assert error[:, 25:].std() == pytest.approx(5 / 4**0.5, rel=0.05)
    assert error.abs().max() < 5 * 5


def test_nothing_is_found_where_nothing_differs_or_in_a_few_episodes():
    log = film(12)[0]
    assert tracked(log | {"obs/top": np.tile(log["obs/top"][: STEPS + 1], (12, 1, 1, 1))}).shape[1] == 0
    assert tracked(film(3)[0]).shape[1] == 0


def test_the_tracking_loss_brings_a_mean_between_cells_and_passes_over_what_is_lost():
    logits, places = torch.zeros(1, 2, 8, 8, requires_grad=True), torch.tensor([[[0.3, -0.44], [np.nan, np.nan]]])
    optimizer = torch.optim.Adam([logits], 0.05)
    for _ in range(400):
        tracking_loss(logits, places).backward()
        optimizer.step()
        optimizer.zero_grad()
    torch.testing.assert_close(moments(logits)[0][0, 0], places[0, 0], atol=0.01, rtol=0)
    assert not logits[0, 1].any()


def test_keypoints_find_both_things_in_new_episodes_at_the_logs_own_size(tmp_path, monkeypatch):
    monkeypatch.setattr(cameras, "_FEWEST_PIXELS", 1)
    np.savez(tmp_path / "log.npz", **film(16)[0])
    said = succeeds(*TRAIN, f"data.path={tmp_path}/log.npz", "model.vision_steps=300", f"run_dir={tmp_path}/run")
    assert result_of(tmp_path / "run")["data"]["image_size"] == [HEIGHT, WIDTH]
    assert "no keypoint" not in said.out + said.err
    log, places = film(12, seed=1)
    encoder = load_policy(tmp_path / "run").agent.preprocessor.encoder
    found = in_pixels(encoder.keypoints(torch.tensor(log["obs/top"][:: STEPS + 1]))[:, 0])
    assert max(error_of_nearest(found, places[:, 0, thing]) for thing in (0, 1)) < 1


def test_a_run_shows_what_has_no_keypoint(tmp_path):
    np.savez(tmp_path / "log.npz", **film(12, shows_speck=lambda episode: episode % 2)[0])
    said = succeeds(*TRAIN, f"data.path={tmp_path}/log.npz", "model.vision_steps=50", f"run_dir={tmp_path}/run")
    assert "no keypoint near it, in obs/top" in said.out + said.err
    assert "eval/unseen" in EventAccumulator(str(tmp_path / "run")).Reload().Tags()["images"]
    picture = np.asarray(Image.open(tmp_path / "run" / "unseen.png"))
    assert (picture == (255, 0, 255)).all(-1).any()


def test_a_speck_that_flickers_is_no_cause_for_a_warning(tmp_path):
    log = film(12, shows_speck=lambda episode: episode % 2)[0]
    log["obs/top"][1 :: STEPS + 1, :, :40] = TABLE[:, :40]
    np.savez(tmp_path / "log.npz", **log)
    succeeds(*TRAIN, f"data.path={tmp_path}/log.npz", "model.vision_steps=50", f"run_dir={tmp_path}/run")
    assert not (tmp_path / "run" / "unseen.png").exists()


@pytest.mark.parametrize(
    ("logged", "most_values", "wanted"),
    [((480, 640), 2**31, [240, 320]), ((480, 640), 3 * 26 * 120 * 160, [120, 160]), ((32, 32), 2**31, [96, 96])],
)
def test_frames_keep_their_shape_within_the_limits(logged, most_values, wanted, tmp_path, monkeypatch):
    monkeypatch.setattr(cameras, "_MOST_VALUES", most_values)
    log = film(2)[0]
    log["obs/top"] = np.array([Image.fromarray(frame).resize(logged[::-1]) for frame in log["obs/top"]])
    np.savez(tmp_path / "log.npz", **log)
    succeeds(*TRAIN, f"data.path={tmp_path}/log.npz", "model.vision_steps=1", f"run_dir={tmp_path}/run")
    assert result_of(tmp_path / "run")["data"]["image_size"] == wanted
