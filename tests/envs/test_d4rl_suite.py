import numpy as np
import pytest
from support import QUICK, flat_log, refusal, result_of, settings_for, succeeds, write_hdf5

from reform_pl.envs.d4rl.env import TASKS, make_d4rl
from reform_pl.envs.registry import suite_for
from reform_pl.runs.identity import agent_options


def test_real_door_demonstrations_train_and_evaluate(real_data, tmp_path):
    data = f"data.path={real_data}/d4rl/door-human-derived.hdf5"
    succeeds("train", *QUICK, "env=door-human-v1", data, "eval.episodes=1", f"run_dir={tmp_path}")
    result = result_of(tmp_path)
    assert result["data"]["transitions"] == 6704
    assert result["eval"]["d4rl_score"] == pytest.approx((result["eval"]["return_mean"] + 56.5128) / 29.3708, abs=1e-3)


def test_antmaze_trains_on_reward_minus_one_and_runs_on_past_the_goal(tmp_path):
    log = flat_log(observation_dim=29, action_dim=8)
    log["rewards"] = log["terminals"].astype(np.float32)
    settings = settings_for("env=antmaze-umaze-v2", f"data.path={write_hdf5(tmp_path / 'maze.hdf5', log)}")
    data = suite_for(settings.env, settings.task).load(settings.data).transitions
    np.testing.assert_array_equal(data.rewards, -data.masks)
    assert (data.masks[9], data.episodes) == (0, 2)


def test_the_file_is_downloaded_into_d4rls_own_cache(server, tmp_path, monkeypatch):
    monkeypatch.setenv("D4RL_DATASET_DIR", str(tmp_path / "cache"))
    content = write_hdf5(tmp_path / "door.h5", flat_log(observation_dim=39, action_dim=28)).read_bytes()
    server.files = {"door-cloned-v1.hdf5": content, "pen-human-v1.hdf5": content}
    arguments = ["train", *QUICK, f"data.url={server.url}", f"run_dir={tmp_path}/run", "data.retries=0"]

    assert "SHA256" in refusal(*arguments, "env=pen-human-v1")
    succeeds(*arguments, "env=door-cloned-v1")

    assert server.requests == ["/hand_dapg_v1/pen-human-v1.hdf5", "/hand_dapg_v1/door-cloned-v1.hdf5"]
    assert [path.name for path in (tmp_path / "cache").glob("*.hdf5")] == ["door-cloned-v1.hdf5"]
    assert result_of(tmp_path / "run")["data"]["source"] == "official"


@pytest.mark.parametrize(
    ("env", "alpha", "q_agg"),
    [
        ("antmaze-medium-play-v2", 10, "mean"),
        ("antmaze-large-play-v2", 3, "mean"),
        ("pen-human-v1", 10000, "min"),
        ("pen-expert-v1", 3000, "min"),
        ("door-expert-v1", 30000, "min"),
        ("visual-cube-single-clean", 300, "mean"),
    ],
)
def test_fql_has_its_authors_settings(env, alpha, q_agg):
    options = agent_options(settings_for(f"env={env}", "algo=fql"))
    assert (options["alpha"], options["q_agg"]) == (alpha, q_agg)


@pytest.mark.parametrize(
    ("name", "sizes", "expert"),
    [
        ("hopper-medium", (11, 3), 3234.3),
        ("walker2d-medium-replay", (17, 6), 4592.3),
        ("halfcheetah-expert", (17, 6), 12135),
    ],
)
def test_locomotion_files_get_their_normalised_score(name, sizes, expert, server, tmp_path):
    runner, _, data = name.partition("-")
    file = f"{runner}_{data.replace('-', '_')}-v2.hdf5"
    server.files = {file: write_hdf5(tmp_path / "log.h5", flat_log(40, *sizes)).read_bytes()}
    given = ["env=d4rl", f"env.id={name}-v2", f"data.url={server.url}", f"data.dir={tmp_path}", "env.horizon=3"]
    succeeds("train", *QUICK, *given, "eval.episodes=1", f"run_dir={tmp_path}/run")
    result, task = result_of(tmp_path / "run"), TASKS[f"{name}-v2"]
    assert (result["env"], server.requests) == (f"{name}-v2", [f"/gym_mujoco_v2/{file}"])
    assert (result["eval"]["d4rl_score"], task.score(expert)) == pytest.approx(
        (task.score(result["eval"]["return_mean"]), 100)
    )

    with make_d4rl(f"{name}-v2") as env:
        env.reset(seed=0), env.action_space.seed(0)
        total, ends = 0, ()
        while not any(ends):
            _, reward, *ends, _ = env.step(env.action_space.sample())
            total += reward
    assert task.score(total) == pytest.approx(0, abs=2.5)
