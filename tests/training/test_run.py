import errno
import shutil

import numpy as np
import pytest
import torch
from support import QUICK, assert_identical, checkpoint_of, command, refusal, result_of, succeeds
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import load_policy
from reform_pl.agents import ReFORM
from reform_pl.envs.collecting import validation_path
from reform_pl.envs.ogbench import collecting as datasets
from reform_pl.envs.ogbench.oracles import Demonstrator
from reform_pl.envs.ogbench.suite import OGBenchSuite
from reform_pl.runs import cli
from reform_pl.runs.folder import RunFolder


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def arguments(cube_file, run):
    return ["train", *QUICK, f"data.path={cube_file}", f"run_dir={run}"]


def test_a_run_leaves_its_folder_complete_and_evaluating_changes_nothing(arguments, run, tmp_path):
    outcome = succeeds(*arguments, "eval.episodes=1", "eval.every=2", "log.every=2")

    result = result_of(run)
    head = {"format_version": 1, "env": "cube-single-noisy", "task": 1, "algo": "reform", "seed": 0, "steps": 4}
    assert result.items() >= head.items()
    assert result["data"].items() >= {"source": "file", "transitions": 2000}.items()
    assert result["eval"] == {"episodes": 1, "success": 0, "return_mean": -200, "returns": [-200]}
    assert [point["step"] for point in result["curve"]] == [2, 4]
    assert {"ogbench", "mujoco"} <= result["versions"].keys()
    assert str(run) in outcome.out
    assert checkpoint_of(run)["global_step"] == 4
    assert load_policy(run).act(torch.zeros(28)).shape == (5,)

    events = EventAccumulator(str(run)).Reload()
    for tag in ("loss/critic", "q/mean", "gradient_norm", "noise/reflected_share", "noise/radius", "eval/success"):
        assert [event.step for event in events.Scalars(tag)] == [2, 4]
    assert events.Scalars("speed/updates_per_second")[-1].value > 0
    assert events.Scalars("validation/bc_flow")[-1].value > 0
    assert events.PluginTagToContent("hparams")

    succeeds(*arguments, f"run_dir={tmp_path}/unwatched")
    assert_identical(checkpoint_of(tmp_path / "unwatched")["state_dict"], checkpoint_of(run)["state_dict"])


def test_a_finished_run_is_left_alone_extended_or_evaluated(arguments, run):
    succeeds(*arguments)
    written = (run / "result.json").stat().st_mtime_ns
    assert "already finished" in succeeds(*arguments).out
    assert (run / "result.json").stat().st_mtime_ns == written

    succeeds(*arguments, "steps=7")
    assert (result_of(run)["steps"], result_of(run)["eval"]["episodes"]) == (7, 0)
    succeeds(*arguments, "steps=7", "eval.episodes=1")
    assert (checkpoint_of(run)["global_step"], result_of(run)["eval"]["episodes"]) == (7, 1)


def test_conflicts_are_refused_by_name_and_change_nothing(arguments, run, cube_file):
    succeeds(*arguments)
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    for change in ("seed=1", "task=2", "model.lr=0.5", "algo.q_agg=min", "env=cube-single-clean", "steps=3"):
        assert change.partition("=")[0] in refusal(*arguments, change)
    assert "data.path" in refusal(*arguments, f"data.path={validation_path(cube_file)}")
    assert {path: path.read_bytes() for path in run.rglob("*") if path.is_file()} == before


def test_a_run_continues_from_its_stored_settings_once_its_experiment_has_changed(
    cube_file, run, tmp_path, monkeypatch
):
    conf = shutil.copytree(cli.CONF_DIR, tmp_path / "conf")
    monkeypatch.setattr(cli, "CONF_DIR", conf)
    arguments = ["train", "experiment=quickstart", *QUICK, f"data.path={cube_file}"]
    succeeds(*arguments, f"run_dir={run}", "steps=2")
    succeeds(*arguments, f"run_dir={tmp_path}/whole")
    recipe = conf / "experiment" / "quickstart.yaml"
    recipe.write_text(recipe.read_text().replace("tau: 0.03", "tau: 0.5").replace("episodes: 100", "episodes: 7"))
    assert "other settings" in refusal(*arguments, f"run_dir={run}", "model.lr=1")
    assert "model.tau: the run has 0.03" in succeeds(*arguments, f"run_dir={run}").err
    assert_identical(checkpoint_of(run)["state_dict"], checkpoint_of(tmp_path / "whole")["state_dict"])
    succeeds(*arguments, f"run_dir={tmp_path}/new")
    assert result_of(tmp_path / "new")["settings"]["model.tau"] == 0.5


def test_only_what_is_typed_can_conflict_with_a_run(arguments, run, cube_file, tmp_path):
    begun = [*arguments, "algo=fql", "model.lr=0.01", "seed=3"]
    succeeds(*begun, "steps=2")
    succeeds(*begun, f"run_dir={tmp_path}/whole")
    bare = ["train", f"run_dir={run}", "compile=false", "eval.episodes=0"]
    assert "already finished" in succeeds(*bare).out
    for typed in ("model=paper", "algo=reform", "model.lr=3e-4", "seed=0", "env.q_agg=min", "experiment=cpu"):
        assert "other settings" in refusal(*bare, typed)
    assert "algo: the run has fql-m" in succeeds(*bare, "steps=4", "model.lr=0.01").err
    assert_identical(checkpoint_of(run)["state_dict"], checkpoint_of(tmp_path / "whole")["state_dict"])


def test_an_edit_of_the_users_own_config_is_not_passed_over(arguments, tmp_path):
    (tmp_path / "mine" / "algo").mkdir(parents=True)
    arguments = ["train", "-cd", tmp_path / "mine", *arguments[1:], "algo=own"]
    (tmp_path / "mine/algo/own.yaml").write_text("{defaults: [reform, _self_], name: own, q_loss_coef: 1}")
    succeeds(*arguments)
    (tmp_path / "mine/algo/own.yaml").write_text("{defaults: [reform, _self_], name: own, q_loss_coef: 2}")
    assert "algo.q_loss_coef: the run has 1.0, the command has 2.0" in refusal(*arguments)


def test_someone_elses_config_is_not_overwritten(arguments, run):
    run.mkdir()
    (run / "config.yaml").write_text("mine: true")
    assert "not written by reform_pl" in refusal(*arguments)
    assert (run / "config.yaml").read_text() == "mine: true"


def test_a_folder_in_use_is_refused(arguments, run):
    with RunFolder(run).lock():
        assert "Another process" in refusal(*arguments)


def test_a_full_disk_leaves_the_last_checkpoint(arguments, run, monkeypatch):
    succeeds(*arguments)
    before = (run / "checkpoints" / "last.ckpt").read_bytes()

    def full_for_checkpoints(descriptor):
        if (run / "checkpoints" / ".last.ckpt.tmp").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_for_checkpoints)
        assert "No space left on device. The previous file is intact" in refusal(*arguments, "steps=8")
    assert [path.read_bytes() for path in (run / "checkpoints").iterdir()] == [before]
    assert result_of(run)["steps"] == 4
    succeeds(*arguments, "steps=8")
    assert result_of(run)["steps"] == 8


def test_lasting_non_finite_losses_stop_the_run_at_the_last_good_checkpoint(arguments, run, monkeypatch):
    losses = ReFORM.losses

    def diverging(agent, batch, draws):
        return losses(agent, batch._replace(rewards=batch.rewards / (agent.global_step < 12)), draws)

    monkeypatch.setattr(ReFORM, "losses", diverging)
    assert "not been finite since update 13" in refusal(*arguments, "steps=500", "checkpoint.every=5")
    checkpoint = checkpoint_of(run)
    assert checkpoint["global_step"] == 10
    assert all(tensor.isfinite().all() for tensor in checkpoint["state_dict"].values())
    assert not (run / "result.json").exists()


def test_a_sweep_gives_separate_runs_and_survives_a_failed_job(arguments, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = command(*arguments, "-m", "task=9,1,2", "seed=0,1")
    assert outcome.code == 1
    assert outcome.err.count("tasks 1 to 5") == 2
    folders = [path.parent for path in run.rglob("result.json")]
    assert sorted((result_of(f)["task"], result_of(f)["seed"]) for f in folders) == [(1, 0), (1, 1), (2, 0), (2, 1)]

    succeeds(*arguments, "task=2", "seed=1", f"run_dir={tmp_path}/alone")
    assert_identical(checkpoint_of(tmp_path / "alone")["state_dict"], checkpoint_of(max(folders))["state_dict"])


def test_paper_size_on_a_cpu_names_the_small_model_before_any_data_is_sought(tmp_path):
    outcome = command("train", "device=cpu", "data.source=official", "model.batch_size=2", f"run_dir={tmp_path}")
    assert "this run has 3,000,000" in outcome.err
    assert "model=small" in outcome.err


def test_official_data_is_downloaded_into_the_cache(server, cube_file, run, tmp_path):
    for path in (cube_file, validation_path(cube_file)):
        np.savez(tmp_path / "plain.npz", **{k: v for k, v in np.load(path).items() if not k.startswith("reform_pl")})
        server.files[path.name] = (tmp_path / "plain.npz").read_bytes()
    succeeds("train", *QUICK, f"data.url={server.url}/", f"data.dir={tmp_path}/cache", f"run_dir={run}")
    assert result_of(run)["data"]["source"] == "official"
    assert sorted(path.name for path in (tmp_path / "cache").glob("*.npz")) == sorted(server.files)


def test_a_failed_download_falls_back_to_collecting_and_the_run_keeps_to_it(server, run, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "Demonstrator", lambda world, style, rows: Demonstrator(world, style, rows - 980))
    arguments = [
        "train",
        *QUICK,
        f"data.url={server.url}",
        "data.retries=0",
        f"data.dir={tmp_path}/cache",
        f"run_dir={run}",
    ]
    outcome = succeeds(*arguments, "data.episodes=1", "data.workers=1")
    assert "Using 1 episodes collected" in outcome.err
    assert result_of(run)["data"].items() >= {"source": "collected", "transitions": 20}.items()
    assert not list((tmp_path / "cache").glob("*.npz"))

    server.requests.clear()
    succeeds(*arguments, "data.episodes=1", "steps=6")
    assert server.requests == []


@pytest.mark.parametrize(("recipe", "episodes"), [([], 1000), (["experiment=cpu"], 100)])
def test_a_run_that_falls_back_has_the_published_size_and_a_folder_apart(
    server, cube_file, recipe, episodes, tmp_path, monkeypatch
):
    asked = []
    monkeypatch.setattr(OGBenchSuite, "_collected", lambda _, __, count, ___: asked.append(count) or cube_file)
    monkeypatch.chdir(tmp_path)
    arguments = [
        "train",
        *recipe,
        *QUICK,
        "algo.chunk=1",
        "algo=bc",
        f"data.url={server.url}",
        "data.retries=0",
        "data.dir=cache",
    ]
    succeeds(*arguments)
    (collected,) = [path.parent for path in tmp_path.rglob("result.json")]
    assert asked == [episodes] and "data.source-collect" in str(collected)
    assert "already finished" in succeeds(*arguments).out
    assert succeeds(*arguments, "dry_run=true").out.startswith("finished")

    np.savez("plain.npz", **{key: one for key, one in np.load(cube_file).items() if not key.startswith("reform_pl")})
    server.files[cube_file.name] = (tmp_path / "plain.npz").read_bytes()
    assert "official dataset would be used" in refusal(*arguments, "data.episodes=5")
    succeeds(*arguments)
    assert sorted(result_of(path.parent)["data"]["source"] for path in tmp_path.rglob("result.json")) == [
        "collected",
        "official",
    ]


def test_collected_data_in_the_official_cache_is_still_called_collected(cube_file, run, tmp_path):
    shutil.copy(cube_file, tmp_path)
    succeeds("train", *QUICK, "data.source=official", f"data.dir={tmp_path}", f"run_dir={run}")
    assert result_of(run)["data"]["source"] == "collected"


def test_a_file_that_only_lies_in_the_official_cache_is_not_called_official(cube_file, run, tmp_path):
    with np.load(cube_file) as file:
        np.savez(tmp_path / cube_file.name, **{key: file[key] for key in file if file[key].ndim})
    given = ["train", *QUICK, f"data.dir={tmp_path}", f"run_dir={run}"]
    assert "has not the size of the published" in refusal(*given, "data.source=official")
    for steps in (4, 6):
        assert "not official" in succeeds(*given, f"steps={steps}").err
        assert result_of(run)["data"]["source"] == "file"
