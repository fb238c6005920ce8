import io
import json
import shutil

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image
from support import QUICK, flat_log, refusal, result_of, succeeds
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl.evaluation.figures import Film
from reform_pl.evaluation.rollouts import intervals


def train(folder, *more):
    np.savez(folder / "log.npz", **flat_log(observation_dim=3, action_dim=1))
    succeeds("train", *QUICK, "env=custom", f"data.path={folder}/log.npz", f"run_dir={folder}/run", *more)
    return folder / "run"


def test_a_lone_checkpoint_repeats_the_runs_own_evaluation(tmp_path):
    run = train(tmp_path, "env.id=Pendulum-v1", "env.horizon=5", "eval.episodes=3", "eval.envs=1", "seed=4")
    (tmp_path / "log.npz").unlink()
    lone = shutil.copy(run / "checkpoints" / "last.ckpt", tmp_path)

    outcome = succeeds("evaluate", f"run={lone}", "episodes=3", "envs=1", "seed=4", f"out={tmp_path}/out.json")

    scores = json.loads((tmp_path / "out.json").read_text())["eval"]
    assert scores.items() >= result_of(run)["eval"].items()
    assert scores["return_interval"][0] < scores["return_mean"] < scores["discounted_return"]
    assert "95%" in outcome.out
    assert "config.yaml" in refusal("evaluate", f"run={lone}", "audit=true")


@pytest.mark.parametrize(("algo", "known"), [("reform", 3), ("dsrl", 2), ("ifql", 1), ("bc", 0)])
def test_without_a_simulator_a_run_is_judged_from_its_data(tmp_path, algo, known):
    run = train(tmp_path, f"algo={algo}", *(["algo.noise_bound=1"] if algo == "dsrl" else []))
    assert "audit=true" in refusal("evaluate", f"run={run}")
    moved = (tmp_path / "log.npz").rename(tmp_path / "moved.npz")

    outcome = succeeds("evaluate", f"run={run}", "audit=true", "fqe=true", "fqe_steps=3", f"data.path={moved}")

    report = json.loads((run / "evaluation-seed0.json").read_text())
    assert sum(report["audit"][key] is not None for key in ("q_mean", "noise_radius", "distillation_error")) == known
    assert "were trained on" in outcome.out
    assert abs(report["fqe"]["value"]) < 200
    assert Image.open(run / "evaluation-seed0-audit.png").width > 400
    np.savez(moved, **flat_log(41, 3, 1))
    assert "not the data" in refusal("evaluate", f"run={run}", "audit=true", f"data.path={moved}")


def test_video_from_the_real_renderer(renderer, cube_file, tmp_path):
    arguments = [f"data.path={cube_file}", "env.horizon=3", "eval.episodes=1", "eval.video=true"]
    succeeds("train", *QUICK, *arguments, f"run_dir={tmp_path}")
    (logged,) = EventAccumulator(str(tmp_path)).Reload().Images("eval/video")
    succeeds("evaluate", f"run={tmp_path}", "episodes=0", "video=gif")

    film = Image.open(tmp_path / "evaluation-seed0.gif")
    assert film.n_frames == Image.open(io.BytesIO(logged.encoded_image_string)).n_frames == 3
    assert np.asarray(film.convert("RGB")).std() > 10


def test_mp4(tmp_path):
    frames = [np.full((32, 48, 3), shade, np.uint8) for shade in (0, 100, 200)]
    (tmp_path / "film.mp4").write_bytes(Film(frames, 10).mp4())
    metadata, *decoded = imageio_ffmpeg.read_frames(tmp_path / "film.mp4")
    assert (metadata["size"], metadata["fps"]) == ((48, 32), 10)
    assert [frame[0] for frame in decoded] == pytest.approx([0, 100, 200], abs=3)


def test_intervals_against_tabulated_values():
    found = intervals({"episodes": 10, "success": 0.8, "return_mean": 1.0, "returns": [0.0, 2.0] * 5})
    assert found["success_interval"] == pytest.approx([0.4902, 0.9433], abs=1e-4)
    assert found["return_interval"] == pytest.approx([1 - 2.2622 / 3, 1 + 2.2622 / 3], abs=1e-4)
