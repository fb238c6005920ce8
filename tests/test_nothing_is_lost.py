"""No command writes over a file that is not its own, and no job over another's result."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import QUICK, command, flat_log, refusal, result_of, succeeds


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("log.npz", **flat_log(observation_dim=3, action_dim=1))
    return ["train", *QUICK, "algo=bc", "env=custom", "data.path=log.npz"]


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["evaluate", "run=run", "audit=true", "out=log.csv"], "log.csv"),
        (["evaluate", "run=run", "audit=true", "out=log.json"], "log.json"),
        (["evaluate", "run=run", "audit=true", "out=mine.json"], "mine-audit.png"),
        (["export", "run=run", "out=theirs.onnx"], "theirs.onnx"),
        (["inspect", "data.path=log.npz", "out=frame.png"], "frame.png"),
        (["compare", "runs=run", "out=."], "ranking.json"),
        (["report", "runs=run", "out=."], "index.html"),
        (["bench", "out=log.csv"], "log.csv"),
        (["toy", "out=."], "data.npz"),
    ],
)
def test_out_spares_a_file_of_the_users(train, arguments, name, tmp_path):
    succeeds(*train, "run_dir=run")
    (tmp_path / "run" / "result.json").write_text(
        json.dumps(result_of(tmp_path / "run") | {"eval": {"return_mean": 1}})
    )
    (tmp_path / name).write_text('{"mine": 1}')
    assert f"{name} is not an earlier output" in refusal(*arguments)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


def test_a_command_replaces_its_own_output_but_no_runs_result(train):
    succeeds(*train, "run_dir=run"), succeeds(*train, "run_dir=other")
    for _ in range(2):
        succeeds("evaluate", "run=run", "audit=true", "out=mine.json")
        succeeds("inspect", "data.path=log.npz", "out=mine.png")
        for form in ("onnx", "pt2"):
            succeeds("export", "run=run", f"out=mine.{form}")
    assert "would be lost" in refusal("evaluate", "run=run", "audit=true", "out=other/result.json")
    assert "would be lost" in refusal("export", "run=run", "out=other/checkpoints/last.ckpt")


@pytest.mark.parametrize("axis", ["steps=2,4", "steps=range(2,5,2)", "+grid=steps"])
def test_each_job_of_a_sweep_over_steps_keeps_its_result(train, axis, tmp_path):
    train.remove("steps=4")
    (tmp_path / "mine" / "grid").mkdir(parents=True)
    (tmp_path / "mine/grid/steps.yaml").write_text("# @package _global_\nhydra: {sweeper: {params: {steps: '2,4'}}}")
    train[1:1] = ["-cd", "mine"]
    listed = succeeds(*train, "-m", axis, "dry_run=true").out
    succeeds(*train, "-m", axis)
    folders = sorted(path.parent for path in tmp_path.glob("runs/**/result.json"))
    assert sorted(result_of(folder)["steps"] for folder in folders) == [2, 4]
    assert all(str(folder.relative_to(tmp_path)) in listed for folder in folders)


def test_a_pattern_that_would_give_two_jobs_one_folder_is_refused(train, tmp_path):
    train.remove("steps=4")
    assert "Put ${steps} in run_dir" in command(*train, "-m", "steps=2,4", "run_dir=out/${seed}").err
    succeeds(*train, "-m", "steps=2,4", "run_dir=out/${steps}")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["2", "4"]


def test_an_evaluation_that_failed_keeps_the_result_and_is_made_again(train, tmp_path, monkeypatch):
    train += ["env.id=Pendulum-v1", "env.horizon=2", "run_dir=run"]
    succeeds(*train)
    before = result_of(tmp_path / "run")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("reform_pl.evaluation.rollouts.Rollouts.score", lambda *_: 1 / 0)
        command(*train, "eval.episodes=1")
    assert result_of(tmp_path / "run") == before
    succeeds(*train, "eval.episodes=1")
    assert result_of(tmp_path / "run")["eval"]["episodes"] == 1


def test_inspect_spares_a_figure_that_the_user_drew(train, tmp_path):
    Figure().savefig("mine.png")
    before = (tmp_path / "mine.png").read_bytes()
    assert "would be lost" in refusal("inspect", "data.path=log.npz", "out=mine.png")
    assert (tmp_path / "mine.png").read_bytes() == before
