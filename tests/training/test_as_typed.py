"""A run does what was typed, and its result says what it did."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import QUICK, ROOT, checkpoint_of, command, flat_log, refusal, result_of, succeeds

from reform_pl import load_policy
from reform_pl.evaluation.reporting.grouping import arrange, gather


def write_log(path="log.csv", names=("pan", "lift"), rate=10, seed=0):
    log = flat_log(observation_dim=2, action_dim=1)
    columns = {f"obs_{name}": values + seed for name, values in zip(names, log["observations"].T, strict=True)}
    more = {"action": log["actions"][:, 0], "reward": log["rewards"], "episode": np.arange(40) // 10}
    pd.DataFrame(columns | more | {"time": np.arange(40) / rate}).to_csv(path, index=False)


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log()
    return ["train", *QUICK, "algo=bc", "env=custom", "data.path=log.csv", "run_dir=run"]


@pytest.mark.parametrize("way", ["-cp", "searchpath"])
def test_an_edited_overlay_is_not_passed_over(train, way, tmp_path):
    mine = shutil.copytree(ROOT / "conf", tmp_path / "mine") if way == "-cp" else tmp_path / "mine"
    (overlay := mine / "experiment" / "mine.yaml").parent.mkdir(parents=True, exist_ok=True)
    train.remove("data.path=log.csv")
    train[1:1] = ["-cp", mine] if way == "-cp" else [f"hydra.searchpath=[file://{mine}]"]

    def edited(text):
        overlay.write_text(f"# @package _global_\n{text}")
        return [*train, "experiment=mine", "steps=6"]

    succeeds(*edited("data: {path: log.csv}")[:-1])
    write_log("other.csv", seed=1)
    assert "began on other data" in refusal(*edited("data: {path: other.csv}"))
    assert "model.lr" in refusal(*edited("data: {path: log.csv}\nmodel: {lr: 0.5}"))
    assert "`limited`" in refusal(*edited("data: {path: log.csv, skip_checks: [limits]}"))
    succeeds(*edited("data: {path: log.csv}"))


def test_another_init_is_refused_and_the_same_may_move_or_go(train):
    for seed in (1, 2):
        succeeds(*train, f"seed={seed}", f"run_dir=from{seed}")
    succeeds(*train, "init=from1")
    for other in ("from2", "nowhere", "null"):
        assert "init: the run has" in refusal(*train, f"init={other}", "steps=6")
    Path("from1").rename("moved")
    succeeds(*train, "init=moved", "steps=6")
    shutil.rmtree("moved")
    succeeds(*train, "init=from1", "steps=8")


def test_a_scheduler_cannot_be_taken_out(train):
    succeeds(*train, "+scheduler._target_=torch.optim.lr_scheduler.ExponentialLR", "+scheduler.gamma=0.9")
    assert "scheduler._target_: the run has" in refusal(*train, "+scheduler=null", "steps=6")


@pytest.mark.parametrize("steps", [4, 6])
@pytest.mark.parametrize(("change", "cause"), [({"names": ("lift", "pan")}, "obs_lift, obs_pan"), ({"rate": 30}, "30")])
def test_the_same_values_under_other_names_or_at_another_rate_are_refused(train, change, cause, steps):
    succeeds(*train)
    write_log(**change)
    assert f"this one has {cause}" in refusal(*train, f"steps={steps}")


def test_a_run_that_was_killed_before_its_first_checkpoint_keeps_its_settings(train, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("reform_pl.training.run.fit", lambda *_: 1 / 0)
        command(*train, "model.lr=0.5")
    assert "seed: the run has 0" in refusal("train", "run_dir=run", "seed=3")
    shutil.copytree("run", "corrected")
    succeeds("train", "run_dir=run", "steps=3", "compile=false")
    result = result_of(Path("run"))
    assert (result["algo"], result["steps"], result["settings"]["model.lr"]) == ("bc", 3, 0.5)
    succeeds(*train, "run_dir=corrected")
    assert result_of(Path("corrected"))["settings"]["model.lr"] != 0.5


@pytest.mark.parametrize("launcher", [[], ["-m", "hydra/launcher=stacked"]])
def test_an_unfinished_extension_keeps_the_result_with_its_own_weights(train, launcher, monkeypatch):
    train += [*launcher, "run_dir=run${seed}"]
    succeeds(*train)
    run = Path("run0")
    result, weights = result_of(run), (run / "checkpoints" / "last.ckpt").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr("reform_pl.training.run._write_result", lambda *_: exit(1))
        command(*train, "steps=9")
    finished = run / "checkpoints" / "finished"
    assert not (run / "result.json").exists() and gather(run).unfinished == ["."] and not gather(run).unevaluated
    assert (result_of(finished), (finished / "last.ckpt").read_bytes()) == (result, weights)
    assert load_policy(finished / "last.ckpt").act([0, 0]).shape == (1,)
    assert f"less than the 9 updates that {run} has made" in command(*train).err

    (run / "result.json").write_text(json.dumps(result))  # As 0.2 left it.
    assert "less than the 9 updates" in command(*train).err
    succeeds(*train, "steps=9")
    assert result_of(run)["steps"] == checkpoint_of(run)["global_step"] == 9 and not finished.exists()


@pytest.mark.parametrize("how", [[], ["optimizer._target_=torch.optim.SGD"], ["-m", "hydra/launcher=stacked"]])
def test_skipped_updates_are_counted_and_many_fail_the_run(train, how):
    train += [*how, "algo._target_=variants.Stumbling"]
    for steps in (30, 60):
        succeeds(*train, "+algo.every=15", f"steps={steps}", "run_dir=few${seed}")
        assert result_of(Path("few0"))["skipped_updates"] == steps // 15
    failed = command(*train, "+algo.every=3", "steps=30", "run_dir=many${seed}")
    assert failed.code == 1 and "not finite in 10 of 30 updates" in failed.err
    assert not Path("many0/result.json").exists()


def test_a_report_tells_apart_runs_that_read_or_start_otherwise(train):
    for seed in (1, 2):
        succeeds(*train, f"seed={seed}", f"run_dir=from{seed}")
    variants = ["seed=0", "seed=1", "init=from1", "init=from2", "data.validation_share=0.5", "data.action_high=9"]
    for number, variant in enumerate([*variants, "data.skip_checks=[limits]"]):
        succeeds(*train, variant, f"run_dir={(run := Path('runs', str(number)))}")
        result = result_of(run) | {"eval": {"return_mean": number}}
        if number == 4:  # As 0.2 wrote it.
            del result["skipped_updates"], result["settings"]["data.validation_share"]
        (run / "result.json").write_text(json.dumps(result))
    grid = arrange(gather(Path("runs")).runs)
    (row,) = grid.cells.values()
    assert sorted(map(len, row.values())) == [1, 1, 1, 1, 1, 2] and not grid.duplicates


KEY = "hunter2x"
BOT = ["+callbacks.bot._target_=variants.Notifying"]


@pytest.mark.parametrize(
    "given",
    [
        [*BOT, f"+callbacks.bot.token={KEY}"],
        [*BOT, f"+callbacks.bot.token='{KEY}, and more'"],
        [*BOT, f"+callbacks.bot.token={KEY}a,{KEY}b"],
        [*BOT, f"+callbacks.bot.address=https://me:{KEY}@localhost/hook"],
        [*BOT, "+callbacks.bot.token=${oc.env:BOT}"],
        [f"+callbacks.bot={{_target_:variants.Notifying,token:{KEY}}}"],
        ["+logger.bot._target_=variants.NotifyingLogger", f"+logger.bot.token={KEY}"],
        ["-cd", "mine", "+bot=mine"],
    ],
)
def test_a_key_reaches_its_callback_and_no_file_or_message(train, given, tmp_path, monkeypatch):
    monkeypatch.setenv("BOT", KEY)
    monkeypatch.setattr("variants.TOLD", told := [])
    (mine := Path("mine/bot/mine.yaml")).parent.mkdir(parents=True)
    mine.write_text(f"# @package _global_\ncallbacks: {{bot: {{_target_: variants.Notifying, token: {KEY}}}}}")
    train[1:1] = ["-m", *given]
    outcomes = [succeeds(*train)]
    assert told and all(KEY in one for one in told)
    for stage in ("making", "training"):
        monkeypatch.setenv("FAIL_IN", stage)
        outcomes += [command(*train, "steps=6"), command(*(one for one in train if one != "-m"), "steps=6")]
    assert [outcome.code for outcome in outcomes] == [0, 1, 1, 1, 1]
    assert not any(KEY in outcome.out + outcome.err for outcome in outcomes)
    mine.unlink()
    assert not [
        path
        for path in tmp_path.rglob("*")
        if KEY in str(path) or (path.is_file() and KEY.encode() in path.read_bytes())
    ]
