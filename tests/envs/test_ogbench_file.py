import shutil

import numpy as np
import ogbench
import pytest
from ogbench.relabel_utils import relabel_dataset
from support import QUICK, refusal, result_of, settings_for, succeeds

from reform_pl import UserError, load_transitions
from reform_pl.data.transitions import joined
from reform_pl.envs.ogbench.env import make_ogbench


def assert_equals_ogbench(path, world, task):
    expected = ogbench.load_dataset(path, add_info=True)
    env_id = f"{world}-singletask-task{task}-v0"
    with make_ogbench(env_id) as env:
        relabel_dataset(env_id, env, expected)
    ours = load_transitions(path, task=task)
    for field in ("observations", "actions", "rewards", "masks", "next_observations"):
        np.testing.assert_array_equal(getattr(ours, field), expected[field], strict=True)
    np.testing.assert_array_equal(ours.episode_ends, expected["terminals"] == 1)
    return ours


@pytest.mark.parametrize("task", [1, 4])
def test_a_file_from_ogbenchs_generator(real_data, task):
    ours = assert_equals_ogbench(real_data / "ogbench" / "cube-single-noisy-sample.npz", "cube-single", task)
    assert (len(ours), ours.episodes) == (10_000, 10)
    assert (ours.masks == 0).any()


def test_a_collected_file(cube_file):
    assert len(assert_equals_ogbench(cube_file, "cube-single", 2)) == 2000


def test_a_maze_file_where_episodes_run_on_past_success(tmp_path):
    with make_ogbench("antmaze-large-singletask-task1-v0") as env:
        env.reset(seed=0)
        goal = env.unwrapped.cur_goal_xy
    qpos = np.zeros((8, 15), np.float32)
    qpos[1:3, :2] = goal
    path = tmp_path / "antmaze-large-navigate-v0.npz"
    rows = np.random.default_rng(0).normal(size=(8, 37)).astype(np.float32)
    np.savez(path, observations=rows[:, :29], actions=rows[:, 29:], terminals=np.arange(8) % 4 == 3, qpos=qpos)

    ours = assert_equals_ogbench(path, "antmaze-large", 1)

    assert ours.masks.tolist() == [1, 0, 0, 1, 1, 1]
    assert ours.episode_ends.tolist() == [0, 0, 1, 0, 0, 1]


def with_nan(arrays):
    arrays["observations"][17, 3] = np.nan
    return arrays


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_nan, "observations holds NaN at row 17, column 3"),
        (lambda a: a | {"actions": a["actions"][:-1]}, "actions has 2,001"),
        (lambda a: a | {"observations": a["observations"][:, :5]}, r"shape \(5,\), but cube-single gives \(28,\)"),
        (lambda a: a | {"actions": a["actions"].astype(object)}, "pickled"),
        (lambda a: {key: a[key] for key in a if key != "qpos"}, "lacks qpos"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(cube_file, tmp_path, change, cause):
    np.savez(tmp_path / "bad.npz", **change(dict(np.load(cube_file))))
    with pytest.raises(UserError, match=cause):
        load_transitions(tmp_path / "bad.npz", ogbench_id="cube-single-noisy-v0")


def test_a_folder_of_shards(cube_file, tmp_path):
    (folder := tmp_path / "shards").mkdir()
    train = ["train", *QUICK, "env=ogbench", "env.id=cube-single-noisy-singletask-task2-v0", f"data.path={folder}"]
    assert "no .npz file" in refusal(*train, f"run_dir={tmp_path}/run")
    for shard in ("000", "001", "000-val"):
        shutil.copy(cube_file, folder / f"cube-single-noisy-v0-{shard}.npz")
    succeeds(*train, f"run_dir={tmp_path}/run")
    one = load_transitions(cube_file, task=2)
    assert result_of(tmp_path / "run")["data"]["sha256"] == joined([one, one]).checksum()

    shutil.copy(cube_file, folder / "cube-single-play-v0.npz")
    assert "several datasets" in refusal(*train, f"run_dir={tmp_path}/other")


@pytest.mark.parametrize(
    ("env_id", "alpha", "q_agg"),
    [
        ("puzzle-3x3-play-singletask-task2-v0", 1000, "mean"),
        ("visual-puzzle-3x3-play-singletask-task2-v0", 300, "mean"),
        ("antmaze-giant-navigate-singletask-task1-v0", 10, "min"),
        ("pointmaze-large-navigate-singletask-task1-v0", None, "mean"),
    ],
)
def test_fqls_published_alphas(env_id, alpha, q_agg):
    options = [settings_for("env=ogbench", f"env.id={env_id}", f"algo=fql-{size}").algo.options for size in "sml"]
    assert [one["alpha"] for one in options] == ([alpha / 10, alpha, 10 * alpha] if alpha else [None] * 3)
    assert options[1]["q_agg"] == q_agg
