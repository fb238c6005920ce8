"""What a researcher expects of Lightning and Hydra, from the command line."""

import ast
import csv
import json
import re
import sys
from itertools import pairwise
from unittest import mock

import pytest
import torch
import variants
import yaml
from forks import finishes
from lightning.pytorch.loggers import WandbLogger
from support import (
    QUICK,
    ROOT,
    agent_for,
    assert_identical,
    blocks,
    checkpoint_of,
    command,
    flat_log,
    inputs_for,
    plain_trainer,
    random_transitions,
    refusal,
    result_of,
    succeeds,
    write_hdf5,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import TransitionsDataModule, UserError, agents, load_policy, models

DATA = random_transitions()
CALLBACKS = "lightning.pytorch.callbacks"
STOP = [f"+callbacks.stop._target_={CALLBACKS}.EarlyStopping", "+callbacks.stop.patience=2"]


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = write_hdf5(tmp_path / "log.h5", flat_log(observation_dim=3, action_dim=1))
    return ["train", *QUICK, "env=custom", f"data.path={log}", "data.validation_share=0.3"]


@pytest.fixture
def pendulum(train):
    return [*train, "env.id=Pendulum-v1", "env.horizon=5", "eval.episodes=2", "eval.envs=1"]


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    """Writes modules, as an edit between two commands would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def write(**sources):
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
            written.add(name)
        for name in written:
            sys.modules.pop(name, None)

    yield write
    write()


def curve(run, tag):
    return {event.step: event.value for event in EventAccumulator(str(run)).Reload().Scalars(tag)}


def weights(run):
    return checkpoint_of(run)["state_dict"]


@pytest.mark.parametrize(
    "choice",
    [
        "optimizer._target_=torch.optim.AdamW +optimizer.weight_decay=0.1 model.critic_lr=0.01",
        "optimizer._target_=torch.optim.SGD +optimizer.momentum=0.9 +scheduler._target_=torch.optim.lr_scheduler"
        ".MultiStepLR +scheduler.milestones=[2,6]",
        "+scheduler._target_=torch.optim.lr_scheduler.OneCycleLR +scheduler.max_lr=0.01 +scheduler.total_steps=9",
        "+callbacks.own._target_=variants.Counting eval.every=2 +trainer.detect_anomaly=true",
        "algo=bc algo._target_=variants.Forgetful model.averaging=0.5",
    ],
)
def test_resuming_stays_exact(choice, train, tmp_path):
    for name, steps in (("whole", 8), ("broken", 4), ("broken", 8)):
        succeeds(*train, *choice.split(), f"steps={steps}", f"run_dir={name}")
    succeeds(*train, "steps=8", "run_dir=plain", *(one for one in choice.split() if one == "algo=bc"))
    assert_identical(weights(tmp_path / "broken"), weights(tmp_path / "whole"))
    with pytest.raises(AssertionError):
        assert_identical(weights(tmp_path / "plain"), weights(tmp_path / "whole"))


@pytest.mark.parametrize("algo", ["reform", "laser"])
def test_another_optimiser_is_clipped_as_ours_is(algo, train, tmp_path):
    given = [*train, f"algo={algo}", "algo.chunk=1", "model.max_grad_norm=0.01"]
    succeeds(*given, "run_dir=ours")
    succeeds(*given, "optimizer._target_=torch.optim.AdamW", "+optimizer.weight_decay=0", "run_dir=theirs")
    torch.testing.assert_close(weights(tmp_path / "theirs"), weights(tmp_path / "ours"), atol=1e-5, rtol=1e-3)


def test_another_optimiser_skips_what_is_not_finite(train, tmp_path):
    given = ["algo=bc", "algo._target_=variants.Diverging", "seed=1", "optimizer._target_=torch.optim.SGD", "steps=50"]
    assert "not been finite since update 1," in refusal(*train, *given)
    agent = variants.Diverging.from_data(DATA, hidden_dims=(4,), seed=1, compile=False, optimizer=torch.optim.SGD)
    plain_trainer(2).fit(agent, TransitionsDataModule(DATA))
    assert all(weight.isfinite().all() for weight in agent.parameters())


def test_the_optimiser_is_part_of_the_run_and_the_rest_is_not(train, tmp_path):
    adamw, extras = "optimizer._target_=torch.optim.AdamW", ["logger=csv", "+trainer.benchmark=true", *STOP]
    plain, with_extras, other = (succeeds(*train, "dry_run=true", *more).out for more in ([], extras, [adamw]))
    assert plain == with_extras != other
    succeeds(*train, adamw, "run_dir=run")
    assert "optimizer._target_" in refusal(*train, "optimizer._target_=torch.optim.SGD", "run_dir=run")
    assert "scheduler._target_" in refusal(
        *train, "+scheduler._target_=torch.optim.lr_scheduler.LinearLR", "run_dir=run"
    )
    succeeds("train", "run_dir=run", "steps=6", "compile=false")
    assert result_of(tmp_path / "run")["settings"]["optimizer._target_"] == "torch.optim.AdamW"


@pytest.mark.parametrize(
    ("choice", "reason"),
    [
        ("+trainer.gradient_clip_val=1", "model.max_grad_norm"),
        ("+trainer.accumulate_grad_batches=2", "manual optimisation"),
        ("+trainer.max_steps=2", "`steps`"),
        ("+trainer.detect_anomoly=true", "Did you mean detect_anomaly?"),
        (f"+callbacks.a._target_={CALLBACKS}.GradientAccumulationScheduler", "manual optimisation"),
        (f"+callbacks.a._target_={CALLBACKS}.Nothing", "cannot be imported"),
        ("+callbacks.a._target_=builtins.dict", "is not a Callback"),
        ("optimizer._target_=torch.optim.LBFGS", "many times"),
        ("+optimizer.lr=0.1", "model.lr"),
        ("+optimizer.momentum=0.9", "momentum"),
        ("+scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau", "needs a metric"),
        ("algo.boundary=nowhere.Wall", "PYTHONPATH"),
        ("algo.boundary=wall", "MODULE.Class"),
    ],
)
def test_what_cannot_work_is_refused_before_a_folder_is_made(choice, reason, train, tmp_path):
    assert reason in refusal(*train, choice, "run_dir=run")
    assert not (tmp_path / "run").exists()


def test_a_state_that_could_not_be_read_again_is_refused_at_once(train):
    own = ["+callbacks.own._target_=variants.Counting", "+callbacks.own.keeps_an_object=true"]
    assert "Counting has a state_dict" in refusal(*train, *own)


@pytest.mark.parametrize("monitor", ["loss/total", "validation/total", "eval/return_mean"])
def test_early_stopping(monitor, pendulum, tmp_path):
    stop, given = [*STOP, f"+callbacks.stop.monitor={monitor}", "+callbacks.stop.min_delta=1e6"], ["eval.every=3"]
    given += [*pendulum[1:], "run_dir=run"]
    succeeds("train", *given, *stop, "steps=6")  # Its patience is half used when it is continued.
    succeeds("train", *given, *stop, "steps=15")
    result = result_of(tmp_path / "run")
    assert (result["steps"], result["stopped_short_of"], result["eval"]["episodes"]) == (9, [15, 0], 2)
    assert "already finished" in succeeds("train", *given, *stop, "steps=15").out
    succeeds("train", *given, "steps=15")
    succeeds("train", *given, "steps=15", "run_dir=whole")
    assert_identical(weights(tmp_path / "run"), weights(tmp_path / "whole"))


def test_an_agents_own_validation_step_runs_at_each_evaluation(train, tmp_path):
    for steps in (4, 7):
        succeeds(
            *train, "algo=bc", "algo._target_=variants.Validating", "eval.every=2", f"steps={steps}", "run_dir=run"
        )
    assert curve(tmp_path / "run", "validation/own") == {step: step + 3.5 for step in (2, 4, 6, 7)}  # Eight batches.
    assert curve(tmp_path / "run", "validation/total").keys() == {2, 4, 6, 7}


def test_a_run_that_is_out_of_time_is_saved_and_scored_where_it_stopped(pendulum, tmp_path):
    succeeds(*pendulum, "+trainer.max_time={milliseconds:50}", "steps=100000", "run_dir=run")
    result = result_of(tmp_path / "run")
    assert result["steps"] == checkpoint_of(tmp_path / "run")["global_step"] == result["curve"][-1]["step"] < 100000
    assert result["eval"]["episodes"] == 2


def test_lightnings_own_callbacks(pendulum, tmp_path):
    kinds = {"best": "ModelCheckpoint", "rate": "LearningRateMonitor", "bar": "TQDMProgressBar"}
    given = [f"+callbacks.{name}._target_={CALLBACKS}.{kind}" for name, kind in kinds.items()]
    given += ["+callbacks.best.monitor=eval/return_mean", "+callbacks.best.save_last=true", "+trainer.profiler=simple"]
    for steps in (4, 6):
        succeeds(*pendulum, *given, "eval.every=2", "log.every=1", f"steps={steps}", "run_dir=run")
    (best,) = (tmp_path / "run" / "callbacks" / "best").glob("epoch*.ckpt")
    assert load_policy(best).act([0, 0, 0]).shape == (1,)
    assert checkpoint_of(tmp_path / "run")["global_step"] == 6 and curve(tmp_path / "run", "lr-FlatAdam")


def test_a_scheduler_from_configure_optimizers_steps(train, tmp_path):
    succeeds(*train, "algo=bc", "algo._target_=variants.Scheduled", "log.every=1", "run_dir=run")
    assert curve(tmp_path / "run", "lr") == pytest.approx({1: 0.1, 2: 0.05, 3: 0.025, 4: 0.0125})


def test_each_networks_gradient_norm_is_logged(train, tmp_path):
    succeeds(*train, "log.every=4", "run_dir=run")
    networks = ("critic", "bc_flow", "one_step", "noise_generator")
    norms = torch.tensor([curve(tmp_path / "run", f"gradient_norm/{name}")[4] for name in networks])
    assert norms.all() and norms.norm().item() == pytest.approx(curve(tmp_path / "run", "gradient_norm")[4], rel=1e-5)


def test_rollouts_in_training_have_no_dropout_and_so_agree_with_evaluate(pendulum, tmp_path):
    given = [*pendulum, "algo=bc", "algo._target_=variants.Forgetful", "model.averaging=0.5"]
    succeeds(*given, "eval.every=1", "run_dir=run")
    succeeds("evaluate", "run=run", "episodes=2", "envs=1", "out=again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["eval"]["returns"] == result_of(tmp_path / "run")["eval"]["returns"]
    state = weights(tmp_path / "run")
    assert state["bc_flow.field.1.num_batches_tracked"] == state["averaged.bc_flow.field.1.num_batches_tracked"] == 4


@pytest.mark.parametrize(
    ("algo", "term"),
    [("reform", "q"), ("fql", "q"), ("dsrl", "noise"), ("rebrac", "q"), ("qam", "adjoint"), ("laser", "adjoint")],
)
def test_an_actors_loss_never_trains_a_users_critic(algo, term):
    ours = agent_for(algo, DATA)
    kind = type("Own", (type(ours),), {"make_critic": lambda _: variants.Careless(5)})
    agent = kind.from_data(DATA, **ours.options.model_dump())
    batch, draws = inputs_for(agent, DATA)
    agent.losses(agent.preprocessor.encode_batch(batch), draws).terms[term].backward()
    trained = {name.partition(".")[0] for name, weight in agent.named_parameters() if weight.grad is not None}
    assert trained and "critic" not in trained


def test_a_critic_that_is_replaced_without_its_target_is_refused():
    agent = agent_for("reform", DATA)
    agent.critic = variants.Careless(5)
    with pytest.raises(UserError, match="make_critic"):
        plain_trainer(1).fit(agent, TransitionsDataModule(DATA))


PLUGIN = """
from helper import WEIGHT, scaled
from reform_pl.agents import BC, Losses

class Mine(BC):
    def losses(self, batch, draws):
        total, terms, statistics = super().losses(batch, draws)
        return Losses(WEIGHT * scaled(total), terms, statistics)
"""
HELPER = "WEIGHT = 2\ndef scaled(loss):\n    return 3 * loss\n"


def test_a_run_whose_code_was_edited_is_neither_finished_nor_continued(train, plugins):
    given = [*train, "algo=bc", "algo._target_=edited.Mine", "run_dir=run"]
    plugins(edited=PLUGIN, helper=HELPER)
    succeeds(*given)
    plugins(edited=PLUGIN.replace("(BC):", '(BC):  # Mine.\n    "Words."') + "\nclass Other(BC):\n    pass\n")
    assert "already finished" in succeeds(*given).out

    for edit in (("WEIGHT *", "WEIGHT +"), ("3 * loss", "4 * loss"), ("WEIGHT = 2", "WEIGHT = 25")):
        plugins(edited=PLUGIN.replace(*edit), helper=HELPER.replace(*edit))
        for more in ([], ["steps=8"], ["dry_run=true"]):
            assert "has been edited" in refusal(*given, *more)
    succeeds(*given, "accept_edits=true")
    succeeds(*given, "steps=8")


def test_every_example_on_the_page_of_parts(cube_file, plugins, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = [key for key in QUICK if key != "model=small"] + [f"data.path={cube_file}", "data.source=auto"]
    for number, line in enumerate("".join(blocks("extending.md", "sh")).replace("\\\n", "").splitlines()):
        plugins(mine="\n\n".join(blocks("extending.md", "python")))
        succeeds("train", *line.split()[3:], *small, f"run_dir={number}")
        if "mine." in line:
            plugins()
            if "_target_" not in line:  # Python itself keeps hold of an agent's class.
                assert "plugin=mine" in refusal("evaluate", f"run={number}")
            succeeds("evaluate", f"run={number}", "plugin=mine", "episodes=0", "audit=true")
            succeeds("export", f"run={number}", "plugin=mine", "format=pt2")
    assert len({next(iter(curve(tmp_path / str(run), "validation/total").values())) for run in range(7)}) == 7
    assert [result_of(tmp_path / str(run)).get("label") for run in (1, 4)] == [None, "Distributional"]


@pytest.fixture
def manual():
    exec("\n\n".join(blocks("extending.md", "python")), classes := {})
    return classes


def test_the_manuals_distributional_critic_learns_the_returns_quantiles(manual):
    data = random_transitions(episodes=40, length=50)
    data.states[:], data.actions[:], data.masks[:], data.rewards[:] = 0, 0, 0, torch.linspace(0, 1, 2000)
    agent = manual["Distributional"].from_data(data, hidden_dims=(8,), flow_steps=1, lr=0.01, seed=0, compile=False)
    plain_trainer(100).fit(agent, TransitionsDataModule(data))
    found = agent.critic.quantiles(torch.zeros(1, 3), torch.zeros(1, 2))[:, 0].mean(0)
    torch.testing.assert_close(found, agent.critic.levels, rtol=0, atol=0.08)


def test_the_manuals_delayed_actor_moves_at_every_second_update(manual):
    def after(steps):
        agent = manual["Delayed"].from_data(DATA, hidden_dims=(8,), flow_steps=1, seed=0, compile=False)
        plain_trainer(steps).fit(agent, TransitionsDataModule(DATA))
        return [next(network.parameters()) for network in (agent.noise_generator, agent.critic)]

    moved = [[not torch.equal(*pair) for pair in zip(*ends, strict=True)] for ends in pairwise(map(after, (1, 2, 3)))]
    assert moved == [[False, True], [True, True]]


@pytest.mark.parametrize("name", ["qam", "rebrac"])
def test_the_newer_baselines_use_public_parts_alone(name):
    source = (ROOT / "src" / "reform_pl" / "agents" / "baselines" / f"{name}.py").read_text()
    nodes = list(ast.walk(ast.parse(source)))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("reform_pl")]
    names = {alias.name for node in imports if node.module != "reform_pl.utils.options" for alias in node.names}
    assert names <= {*agents.__all__, *models.__all__}
    assert not [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")]


def test_a_dry_run_names_the_data_and_the_device(train, tmp_path):
    assert f"cpu in fp32  data from {tmp_path / 'log.h5'}" in succeeds(*train, "dry_run=true").out
    benchmark = ["train", "dry_run=true", "device=cpu", f"data.dir={tmp_path}"]
    assert "collected data" in succeeds(*benchmark).out  # Tests are offline.
    assert "official data to be downloaded " in succeeds(*benchmark, "data.source=official").out
    (tmp_path / "cube-single-noisy-v0.npz").touch()
    assert "official data  " in succeeds(*benchmark).out


def test_the_csv_logger_keeps_each_start(pendulum, tmp_path):
    for steps in (2, 4):
        succeeds(*pendulum, "logger=csv", "log.every=1", f"steps={steps}", "run_dir=run")
    starts = sorted((tmp_path / "run" / "csv").iterdir())
    rows = [row for start in starts for row in csv.DictReader((start / "metrics.csv").read_text().splitlines())]
    assert [row["step"] for row in rows if row["loss/total"]] == ["1", "2", "3", "4"]
    assert [row["step"] for row in rows if row["eval/return_mean"]] == ["2", "4"]
    assert yaml.safe_load((starts[0] / "hparams.yaml").read_text())["model.lr"] == 1e-3


def test_mlflow_has_one_run_with_the_settings_and_the_whole_curve(train, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    from mlflow import MlflowClient

    def start(steps):
        succeeds(*train, "logger=mlflow", "log.every=1", "checkpoint.keep_every=2", f"steps={steps}", "run_dir=run")
        client = MlflowClient(f"sqlite:///{tmp_path}/run/mlflow.db")
        (run,) = client.search_runs([client.get_experiment_by_name("reform_pl").experiment_id])
        return client, run, [(one.step, one.value) for one in client.get_metric_history(run.info.run_id, "loss/total")]

    start(3)
    # As if it had been killed after its third update.
    (tmp_path / "run" / "result.json").unlink()
    next(tmp_path.glob("run/checkpoints/*2.ckpt")).replace(tmp_path / "run" / "checkpoints" / "last.ckpt")
    client, run, logged = start(4)
    assert (run.data.params["model.lr"], run.info.status) == ("0.001", "FINISHED")
    assert len(logged) == 4 and dict(logged) == pytest.approx(curve(tmp_path / "run", "loss/total"))
    assert {path.name for path in tmp_path.iterdir()} == {"log.h5", "run"}

    client.delete_run(run.info.run_id)
    assert [step for step, _ in start(5)[2]] == [5]
    notes = tmp_path / "run" / "loggers.json"
    notes.write_text(re.sub("[0-9a-f]{32}", "0" * 32, notes.read_text()))  # As once the bin has been emptied.
    succeeds(*train, "logger=mlflow", "steps=6", "run_dir=run")


def test_wandb_is_told_how_a_run_ended(train, monkeypatch):
    wandb = mock.MagicMock(__spec__=None)
    wandb.run, wandb.init.return_value.id = None, "one"
    monkeypatch.setattr(WandbLogger, "experiment", wandb.init.return_value)
    monkeypatch.setattr(WandbLogger, "log_hyperparams", wandb.log_hyperparams)
    succeeds(*train, "logger=wandb", "run_dir=fine")
    refusal(*train, "logger=wandb", "algo=bc", "algo._target_=variants.Diverging", "seed=1", "run_dir=not")
    assert wandb.init.return_value.finish.call_args_list == [mock.call(exit_code=0), mock.call(exit_code=1)]


def test_wandb_has_a_run_for_each_job_even_in_a_stack(train, tmp_path, monkeypatch):
    for name, value in {
        "MODE": "offline",
        "ERROR_REPORTING": "false",
        "CONFIG_DIR": tmp_path,
        "CACHE_DIR": tmp_path,
    }.items():
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    given = ["-m", *train[1:], "logger=wandb", "seed=0,1", "log.every=1"]
    for more in (["steps=2"], ["steps=4", "hydra/launcher=stacked"]):
        finishes("train", *given, *more, "run_dir=runs/${seed}")
    files = [sorted(tmp_path.glob(f"runs/{seed}/wandb/offline-run-*/*.wandb")) for seed in (0, 1)]
    assert [len(starts) for starts in files] == [2, 2]
    assert files[0][0].name == files[0][1].name != files[1][0].name == files[1][1].name
    assert all(word in file.read_bytes() for file in files[1] for word in (b"loss/total", b"model.lr"))


def test_optuna_finds_the_trial_with_the_best_score(pendulum, tmp_path):
    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.direction=maximize", "hydra.sweeper.n_trials=3"]
    search += ["model.lr=tag(log,interval(1e-4,1e-1))"]
    told = succeeds(*pendulum, *search).out
    results = [result_of(path.parent) for path in tmp_path.glob("runs/**/result.json")]
    best = max(results, key=lambda result: result["eval"]["return_mean"])
    found = yaml.safe_load(next(tmp_path.glob("multirun/*/optimization_results.yaml")).read_text())
    assert len(results) == 3 and found["best_value"] == best["eval"]["return_mean"]
    assert found["best_params"] == {"model.lr": best["settings"]["model.lr"]}
    assert f"with: model.lr={best['settings']['model.lr']}\n" in told
    assert "direction=maximize" in command(*pendulum, *search, "hydra.sweeper.direction=minimize").err
    assert "needs a score" in command(*pendulum, *search, "eval.episodes=0").err


def test_a_study_survives_divergence_and_is_resumed(pendulum, tmp_path):
    import optuna

    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.direction=maximize", "hydra.sweeper.study_name=mine"]
    search += [f"hydra.sweeper.storage=sqlite:///{tmp_path}/study.db", "hydra.sweeper.n_trials=1"]
    search += ["algo=bc", "algo._target_=variants.Diverging", "model.lr=interval(1e-4,1e-3)"]
    assert "Every trial diverged" in succeeds(*pendulum, *search, "seed=1").out
    succeeds(*pendulum, *search, "seed=1", "hydra/launcher=stacked")
    assert "The best trial" in succeeds(*pendulum, *search, "seed=0").out
    trials = optuna.load_study("mine", f"sqlite:///{tmp_path}/study.db").trials
    assert [trial.value > -1e6 for trial in trials] == [False, False, True]


def test_a_label_names_the_result_and_not_the_folder(train, tmp_path):
    for given, label in (
        ([], None),
        (["label='Ours (v2)'"], "Ours (v2)"),
        (["steps=6"], "Ours (v2)"),
        (["steps=6", "label=3"], "3"),
    ):
        succeeds(*train, *given)
        (found,) = tmp_path.glob("runs/*/*/*/result.json")
        assert result_of(found.parent).get("label") == label


def test_a_sweeps_folders_say_what_differs_and_any_command_finds_them(train, tmp_path):
    def names():
        return sorted(path.name for path in tmp_path.glob("runs/*/*"))

    succeeds(*train, "model.lr=0.1")
    (whole,) = names()
    assert "already finished" in succeeds(*train, "-m", "model.lr=0.1,0.2").out
    (short,) = {*names()} - {whole}
    assert re.fullmatch(r"reform_model\.lr-0\.2_[0-9a-f]{8}", short)
    assert "already finished" in succeeds(*train, "model.lr=0.2").out
    assert short in succeeds(*train, "-m", "model.lr=0.2", "seed=1,2", "dry_run=true").out
    assert short not in succeeds(*train, "-m", "model.lr=0.1,0.2", "model.tau=0.5", "dry_run=true").out


def test_self_log_lands_on_our_own_steps_across_resumes(train, plugins, tmp_path):
    plugins(
        own="""from lightning import Callback
class Logs(Callback):
    def on_train_batch_start(self, trainer, agent, *_):
        agent.log("before", float(trainer.global_step))
    def on_train_batch_end(self, trainer, agent, *_):
        agent.log_dict({"after": float(trainer.global_step)})
"""
    )
    for steps in (3, 5, 8):
        succeeds(*train, "+callbacks.own._target_=own.Logs", "log.every=2", f"steps={steps}", "run_dir=run")
    steps = list(curve(tmp_path / "run", "loss/total"))
    assert curve(tmp_path / "run", "after") == {step: step for step in steps} and steps == [2, 4, 6, 8]
    assert curve(tmp_path / "run", "before") == {step: step - 1 for step in steps}


def test_the_forecast_leaves_compiling_out(train, monkeypatch):
    clock, step = [0], agents.Agent.training_step

    def slow_at_first(agent, *given):
        clock[0] += 40 if agent.global_step else 36_000
        return step(agent, *given)

    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    monkeypatch.setattr(agents.Agent, "training_step", slow_at_first)
    assert re.search(r"9/10 \[05:20<00:3\d", succeeds(*train, "steps=10").err)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("humanoidmaze-medium", "env=ogbench env.id=humanoidmaze-medium-navigate-singletask-v0"),
        ("puzzle-4x5-noisy", "env=ogbench env.id=puzzle-4x5-noisy-singletask-v0"),
        ("scene-play-singletask-task2-v0", "env=ogbench env.id=scene-play-singletask-task2-v0"),
        ("hopper-medium", "env=d4rl env.id=hopper-medium-v2"),
    ],
)
def test_a_dataset_without_a_config_is_pointed_to(name, hint):
    assert hint in refusal("train", f"env={name}")
    assert "new " in succeeds("train", *hint.split(), "device=cpu", "dry_run=true").out
    assert "Did you mean" in refusal("train", "env=scene-nosy")
