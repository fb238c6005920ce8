import shutil

import numpy as np
import ogbench
import pytest
from support import QUICK, ROOT, refusal, result_of, succeeds

from reform_pl import load_transitions
from reform_pl.envs import collecting
from reform_pl.envs.ogbench import ant, oracles
from reform_pl.envs.ogbench import collecting as datasets
from reform_pl.envs.ogbench.env import OGBenchTask
from reform_pl.utils.seeding import numpy_global_seed

ROWS = 205  # The noisy oracle has a new target after 200 steps at the latest.


@pytest.fixture(scope="module")
def short_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("short") / "cube-single-noisy-v0.npz"
    datasets.collect(OGBenchTask.parse(path.stem), path, episodes=2, seed=0, workers=1, rows=ROWS)
    return path


def test_any_number_of_workers_gives_the_same_data(short_file, tmp_path):
    succeeds("collect", "env=cube-single-noisy", "episodes=2", f"rows={ROWS}", "workers=2", f"out={tmp_path}")
    for name in (short_file.name, collecting.validation_path(short_file).name):
        np.testing.assert_equal(dict(np.load(tmp_path / name)), dict(np.load(short_file.with_name(name))))
    assert not list(tmp_path.glob("*.episodes"))


def test_ogbench_reads_both_files(cube_file):
    _, train, validation = ogbench.make_env_and_datasets(
        "cube-single-noisy-singletask-task1-v0", dataset_path=str(cube_file)
    )
    assert (len(train["rewards"]), len(validation["rewards"])) == (2000, 1000)
    assert not np.array_equal(train["observations"][0], validation["observations"][0])


def test_rows_hold_the_state_from_before_their_action(cube_file):
    file = np.load(cube_file)
    np.testing.assert_array_equal(file["observations"][:, :6], file["qpos"][:, :6])
    assert np.flatnonzero(file["terminals"]).tolist() == [1000, 2001]


def test_action_statistics_match_ogbenchs_generator(cube_file):
    demonstrator = oracles.Demonstrator("cube-single", "noisy")
    collected = [np.load(path) for path in (cube_file, collecting.validation_path(cube_file))]
    actions = np.concatenate([part["actions"] for part in (*collected, *map(demonstrator.episode, range(2)))])
    np.testing.assert_allclose(actions.std(0), [0.49, 0.59, 0.82, 0.62, 0.84], atol=0.04)


@pytest.mark.parametrize(
    ("world", "style"),
    [("cube-single", "play"), ("cube-double", "play"), ("cube-double", "noisy"), ("scene", "play"), ("scene", "noisy")],
)
def test_an_episode_depends_on_its_seed_alone(world, style, tmp_path):
    demonstrator = oracles.Demonstrator(world, style, rows=150)
    first, other, again = (demonstrator.episode(seed) for seed in (1, 2, 1))

    np.testing.assert_equal(again, first)
    assert not np.array_equal(other["actions"], first["actions"])
    assert np.ptp(first["qpos"][:, 14:], axis=0).max() > 0.01, "the oracle moved nothing"
    np.savez(tmp_path / f"{world}-{style}-v0.npz", **first)
    assert len(load_transitions(tmp_path / f"{world}-{style}-v0.npz")) == 149


@pytest.mark.parametrize(
    ("y", "z", "kept"), [(0, 0.02, True), (0.29, 0.02, False), (-0.35, 0.07, True), (-0.35, 0.02, False)]
)
def test_which_scene_episodes_are_redrawn(y, z, kept):
    qpos = np.zeros((3, 25))
    qpos[1, 15:17] = y, z
    assert oracles.cube_stayed_in_reach(qpos) == kept


def test_an_interrupted_collection_keeps_its_episodes(short_file, tmp_path, monkeypatch):
    record, played = collecting._record, []

    def stop_at_the_second(*arguments):
        played.append(arguments[1])
        if len(played) == 2:
            raise KeyboardInterrupt
        record(*arguments)

    monkeypatch.setattr(collecting, "_record", stop_at_the_second)
    task, path = OGBenchTask.parse(short_file.stem), tmp_path / "data.npz"
    with pytest.raises(KeyboardInterrupt):
        datasets.collect(task, path, 2, 0, workers=1, rows=ROWS)
    assert not path.exists()
    datasets.collect(task, path, 2, 0, workers=1, rows=ROWS)
    assert played.count(played[0]) == 1
    assert load_transitions(path).checksum() == load_transitions(short_file).checksum()


def test_other_data_is_never_overwritten(cube_file):
    before = cube_file.read_bytes()
    assert "already holds other data" in refusal("collect", "episodes=2", "seed=1", f"out={cube_file}")
    assert cube_file.read_bytes() == before


def test_a_world_without_an_expert():
    assert "cannot be collected" in refusal("collect", "env=ogbench", "env.id=antmaze-giant-navigate-v0")


@pytest.mark.parametrize(("env", "style"), [("clean", "navigate"), ("noisy", "explore")])
def test_ogbench_reads_the_ants_files(env, style, tmp_path):
    succeeds("collect", f"env=antmaze-large-{env}", "episodes=2", "rows=50", "workers=1", f"out={tmp_path}")
    path = tmp_path / f"antmaze-large-{style}-v0.npz"
    _, train, validation = ogbench.make_env_and_datasets(
        f"antmaze-large-{style}-singletask-task1-v0", dataset_path=str(path)
    )
    assert (train["observations"].shape, validation["actions"].shape) == ((98, 29), (49, 8))
    file = np.load(path)
    np.testing.assert_array_equal(file["observations"], np.hstack([file["qpos"], file["qvel"]]))
    assert collecting.collected_physics(path)


@pytest.mark.parametrize(("style", "noise"), [("navigate", 0.2), ("explore", 1.0)])
def test_the_ants_actions_have_ogbenchs_noise(style, noise):
    walker = ant.AntDemonstrator("antmaze-large", style, rows=2)
    walker._weights = {key: 0 * weight for key, weight in walker._weights.items()}
    walker.env.reset(seed=0)
    rng = np.random.default_rng(0)
    actions = np.array([walker.act(np.array([1.0, 0.0]), rng) for _ in range(1000)])
    assert np.median(abs(actions)) == pytest.approx(0.6745 * noise, rel=0.05)


def test_a_run_that_began_on_the_uncorrected_explore_data_continues_on_it(tmp_path, monkeypatch):
    data = ["env=antmaze-large-noisy", "data.source=collect", "data.episodes=1", "data.workers=1"]
    arguments = ["train", *QUICK, *data, f"data.dir={tmp_path}"]
    with monkeypatch.context() as patch:
        patch.setitem(ant._ACTION_NOISE, "explore", 0.2)
        patch.setattr(datasets, "latest_revision", lambda _: 1)
        succeeds(*arguments, f"run_dir={tmp_path}/old")
    (path,) = tmp_path.rglob("antmaze-large-explore-1x1001-seed0.npz")
    began_on = result_of(tmp_path / "old")["data"]
    succeeds(*arguments, f"run_dir={tmp_path}/new")
    corrected = result_of(tmp_path / "new")["data"]
    assert (began_on["revision"], corrected["revision"]) == (1, 2)
    assert corrected["sha256"] != began_on["sha256"]
    assert "before its recipe was corrected" in succeeds(*arguments, f"run_dir={tmp_path}/old", "steps=5").err
    assert result_of(tmp_path / "old")["data"] == began_on
    path.unlink()
    assert "is gone" in refusal(*arguments, f"run_dir={tmp_path}/old", "steps=6")


def test_a_released_explore_file_is_still_read_and_is_not_taken_for_a_corrected_one(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "v1-guide" / "explore.npz", tmp_path)
    assert len(load_transitions(path)) == 5
    message = refusal("collect", "env=antmaze-large-noisy", "episodes=1", "rows=6", f"out={path}")
    assert "before its recipe was corrected" in message


def test_the_ant_crosses_the_maze_and_its_episodes_depend_on_their_seed_alone():
    walker, rng = ant.AntDemonstrator("antmaze-large", "navigate", rows=1000), np.random.default_rng(0)
    reached = 0
    for task in range(1, 6):
        with numpy_global_seed(task):
            walker.env.reset(seed=task, options={"task_id": task})
        reached += any(walker.env.step(walker.act(walker.way_to_goal(), rng))[4]["success"] for _ in range(1000))
    assert reached >= 4
    walker.rows = 30
    first, other, again = (walker.episode(seed) for seed in (1, 2, 1))
    np.testing.assert_equal(again, first)
    assert not np.array_equal(other["qpos"][0], first["qpos"][0])
