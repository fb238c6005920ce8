"""Runs that train together are the runs that they would be alone."""

import os
import shutil
import signal

import pytest
import torch
from forks import finishes, running
from support import (
    DISTINCT,
    QUICK,
    ROOT,
    assert_identical,
    checkpoint_of,
    command,
    flat_log,
    random_transitions,
    result_of,
    settings_for,
    succeeds,
    write_hdf5,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import TransitionsDataModule
from reform_pl.training.hardware import Hardware
from reform_pl.training.run import train, train_stacked
from reform_pl.training.stacking.member import Member
from reform_pl.utils.console import showing_messages
from reform_pl.utils.processes import in_the_background

STACKED = ["-m", "hydra/launcher=stacked"]


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [*QUICK, "env=custom", f"data.path={write_hdf5(tmp_path / 'log.h5', flat_log())}"]


def into(name):
    return f"run_dir={name}/${{seed}}"


def stack(*arguments):
    outcome = succeeds("train", *STACKED, *arguments)
    assert "cannot be used" not in outcome.err
    return outcome


def state(run):
    checkpoint = checkpoint_of(run)
    return checkpoint["global_step"], checkpoint["state_dict"], checkpoint["optimizer_states"][0]["state"]


def assert_alike(left, right):
    torch.testing.assert_close(state(left), state(right), rtol=1e-3, atol=2e-5)


def curves(run):
    events = EventAccumulator(str(run)).Reload()
    tags = [tag for tag in events.Tags()["scalars"] if not tag.startswith("speed/")]
    return {tag: {event.step: event.value for event in events.Scalars(tag)} for tag in tags}


@pytest.mark.parametrize("algo", DISTINCT)
def test_every_algorithm_learns_the_same_in_a_stack(algo, log, tmp_path, capsys):
    given = [
        *log,
        f"algo={algo}",
        "steps=6",
        "model.averaging=0.5",
        "model.max_grad_norm=0.5",
        "model.critic_noise=0.1",
    ]
    given += ["algo.alpha=1"] * algo.startswith("fql") + ["algo.noise_bound=1"] * (algo == "dsrl")
    given += ["algo.alpha_actor=1", "algo.alpha_critic=0.1"] * (algo == "rebrac")
    given = [one.replace("model.max_grad", "algo.max_grad") if algo in ("qam", "rebrac") else one for one in given]
    settings = settings_for(*given)  # Not by a command, most of whose time would be Hydra's.
    *stacked, alone = (
        settings.model_copy(update={"seed": seed, "run_dir": tmp_path / name})
        for seed, name in ((0, "other"), (1, "stacked"), (1, "alone"))
    )
    with showing_messages():
        train_stacked(stacked), train(alone)
    assert "Training 2 runs" in (told := capsys.readouterr().err) and "cannot be used" not in told
    assert_alike(tmp_path / "stacked", tmp_path / "alone")


def test_so_does_steering_a_policy_from_elsewhere(log, tmp_path):
    succeeds("train", *log, "algo=bc", "run_dir=base")
    succeeds("export", "run=base", "format=onnx")
    given = [*log, "algo=steer", "algo.base=base/policy.onnx", "algo.noise_bound=1", "algo.expectile=null", "steps=6"]
    assert "Training 2 runs" in stack(*given, "seed=0,1", into("stacked")).err
    succeeds("train", *given, "seed=1", into("alone"))
    assert_alike(tmp_path / "stacked/1", tmp_path / "alone/1")


def test_compiled_tasks_leave_ordinary_runs_with_their_own_rewards_and_scores(cube_file, tmp_path):
    given = [*QUICK, f"data.path={cube_file}", "env.horizon=3", "steps=40", "log.every=10", "eval.every=20"]
    given += ["eval.episodes=2", "device.threads=1", "checkpoint.keep_every=15", "model.critic_lr=1e-3"]
    given += ["algo=ifql", "model.hidden_dims=[8]"]
    told = stack(*given, "task=1,2", "compile=true", f"run_dir={tmp_path}/stacked/${{task}}").err
    assert "Compiling failed" not in told
    succeeds("train", *given, "task=2", f"run_dir={tmp_path}/alone")
    stacked, alone = tmp_path / "stacked/2", tmp_path / "alone"
    assert_alike(stacked, alone)
    torch.testing.assert_close(curves(stacked), curves(alone), rtol=1e-3, atol=1e-4)
    assert result_of(stacked) | {"wall_seconds": 0} == result_of(alone) | {"wall_seconds": 0}
    files = [{path.name for path in run.rglob("*") if "tfevents" not in path.name} for run in (stacked, alone)]
    assert files[0] == files[1]
    assert checkpoint_of(stacked).keys() == checkpoint_of(alone).keys() - {"hparams_name"}


def test_a_run_moves_between_stacks_and_the_trainer(log, tmp_path):
    succeeds("train", *log, "seed=1", "steps=70", into("alone"))
    stack(*log, "seed=0,1", "steps=10", into("moved"))
    succeeds("train", *log, "seed=1", "steps=35", into("moved"))
    # Seed 2 is new, seed 0 waits for it in its slot, and seed 1 joins when they reach it.
    told = stack(*log, "seed=0,1,2", "steps=70", "checkpoint.every=12", into("moved")).err
    assert told.index("Training 2 runs") < told.index("Training 3 runs")
    assert_alike(tmp_path / "moved/1", tmp_path / "alone/1")
    succeeds("train", *log, "seed=0", "steps=70", into("alone"))
    assert_alike(tmp_path / "moved/0", tmp_path / "alone/0")


def test_a_stack_that_died_between_two_checkpoints_resumes_exactly(log, tmp_path):
    given = [*log, "seed=0,1,2", "steps=40", "checkpoint.every=7", "checkpoint.keep_every=7"]
    stack(*given, into("whole"))
    shutil.copytree("whole", "broken")
    for seed, step in enumerate((21, 14, 14)):
        run = tmp_path / "broken" / str(seed)
        (run / "result.json").unlink()
        shutil.copy(run / "checkpoints" / f"step-{step:08}.ckpt", run / "checkpoints" / "last.ckpt")
    stack(*given, into("broken"))
    for seed in "012":
        assert_identical(state(tmp_path / "broken" / seed), state(tmp_path / "whole" / seed))


def test_a_stack_that_is_killed_and_then_stopped_loses_no_evaluation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = [*QUICK, "env=custom", f"data.path={write_hdf5('log.h5', flat_log(40, 3, 1))}", "env.id=Pendulum-v1"]
    given += ["env.horizon=2", "eval.episodes=1", "device.threads=1", "seed=0,1"]
    given += ["algo=bc", "steps=600", "eval.every=200", "checkpoint.every=50", "checkpoint.keep_every=120"]
    # The first comes while the rollouts of update 200 are under way.
    for number, step, code in ((signal.SIGKILL, 240, -9), (signal.SIGINT, 360, 130)):
        with running("train", *STACKED, *given, into("broken")) as process:
            process.wait_for((tmp_path / f"broken/1/checkpoints/step-{step:08}.ckpt").exists)
            assert process.stop(number) == code and "Traceback" not in process.output, process.output
    stack(*given, into("broken"))
    stack(*given, "eval.episodes=0", into("whole"))
    for seed in "01":
        assert_identical(state(tmp_path / "broken" / seed), state(tmp_path / "whole" / seed))
        assert [point["step"] for point in result_of(tmp_path / "broken" / seed)["curve"]] == [200, 400, 600]


def test_one_that_diverges_or_finishes_early_does_not_hold_up_the_rest(log, tmp_path):
    given = [*log, "algo=bc", "algo._target_=variants.Diverging"]
    outcome = command("train", *STACKED, *given, "seed=0,1", "steps=30,120", "run_dir=stacked/${seed}-${steps}")
    assert outcome.code == 1 and outcome.err.count("have not been finite since update 1,") == 2
    assert outcome.err.index("Training 4 runs") < outcome.err.index("Training:")
    assert not list(tmp_path.glob("stacked/1-*/**/*.ckpt"))
    assert result_of(tmp_path / "stacked/0-30")["steps"] == 30
    succeeds("train", *given, "steps=120", "run_dir=alone")
    assert_alike(tmp_path / "stacked/0-120", tmp_path / "alone")


@pytest.mark.parametrize(
    ("algo", "variant", "told"),
    [
        ("reform", "Penalised", "Training 2 runs"),
        ("bc", "Annealed", "the agent reads the Trainer's global_step"),
        ("bc", "Branching", "A stack cannot be used"),
        ("bc", "Hooked", "Hooked has its own on_train_batch_end"),
        ("bc", "BySeed", "Training:"),
        ("bc", "LateBySeed", "Training:"),
        ("bc", "TensorBySeed", "Training:"),
        ("bc", "Shaken", "Training 2 runs"),
        ("bc", "Growing", "changes its attributes"),
        ("bc", "Validating", "Validating has its own validation_step"),
    ],
)
def test_a_users_agent_is_stacked_where_that_changes_nothing(algo, variant, told, log, tmp_path):
    given = [*log, f"algo={algo}", f"algo._target_=variants.{variant}", "steps=12"]
    outcome = succeeds("train", *STACKED, *given, "seed=0,1", into("stacked"))
    assert told in outcome.out + outcome.err
    succeeds("train", *given, "seed=1", into("alone"))
    assert_alike(tmp_path / "stacked/1", tmp_path / "alone/1")


def test_a_state_that_an_agent_keeps_and_saves_by_itself_is_its_own_in_a_stack(log, tmp_path):
    given = [*log, "algo=bc", "algo._target_=variants.Remembering"]
    for steps in (5, 12):
        assert "Training 2 runs" in stack(*given, "seed=0,1", f"steps={steps}", into("stacked")).err
    succeeds("train", *given, "seed=1", "steps=12", into("alone"))
    assert_alike(tmp_path / "stacked/1", tmp_path / "alone/1")
    assert checkpoint_of(tmp_path / "stacked/1")["drift"] == checkpoint_of(tmp_path / "alone/1")["drift"]


def test_one_members_logger_does_not_end_the_others(log, tmp_path):
    given = [*log, "steps=12", "log.every=1", "+logger.own._target_=variants.FailingLogger"]
    outcome = command("train", *STACKED, *given, "seed=0,1,2", into("stacked"))
    assert outcome.code == 1 and outcome.err.count("the service is down") == 2 and "cannot be used" not in outcome.err
    assert [path.parent.name for path in sorted(tmp_path.glob("stacked/*/result.json"))] == ["1", "2"]
    succeeds("train", *given, "seed=2", into("alone"))
    assert_alike(tmp_path / "stacked/2", tmp_path / "alone/2")


def test_a_stack_is_split_to_fit_the_memory_and_that_changes_no_run(log, tmp_path, monkeypatch):
    given = [*log, "seed=0,1,2", "steps=12"]
    stack(*given, into("whole"))
    monkeypatch.setattr(Member, "nbytes", property(lambda _: 100, lambda *_: None), raising=False)
    monkeypatch.setattr(Hardware, "free_memory", lambda _: 250)
    told = stack(*given, into("split")).err
    assert "Training 2 runs" in told and "Training:" in told
    for seed in "012":
        assert_alike(tmp_path / "split" / seed, tmp_path / "whole" / seed)


def test_bf16_is_stacked_too(log, tmp_path):
    for name, precision in (("rough", "bf16"), ("exact", "fp32")):
        stack(*log, "seed=0,1", "log.every=1", f"device.precision={precision}", into(name))
    rough, exact = (curves(tmp_path / name / "1")["loss/total"] for name in ("rough", "exact"))
    assert rough != exact and rough == pytest.approx(exact, rel=0.05)


def test_tasks_share_their_states_and_actions():
    first, second = (TransitionsDataModule(random_transitions()).train_dataloader().sampler for _ in range(2))
    second.columns[2] = -second.columns[2]
    second.share_with(first)
    assert second.states is first.states
    assert [ours is theirs for ours, theirs in zip(first.columns, second.columns, strict=True)] == [1, 1, 0, 1]


def test_a_dry_run_shows_the_papers_stacks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = ["train", "-cd", ROOT / "experiments", "-cn", "ogbench", "env=scene-noisy", "algo=reform,ifql"]

    def sizes(*more):
        listed = succeeds(*sweep, "dry_run=true", "device=cpu", *more).out
        return [len(part.splitlines()) - 1 for part in listed.split("Stack ")[1:]]

    assert sizes() == [15, 15]
    assert sizes("hydra.launcher.size=8", "algo=reform") == [7, 8]
    assert sizes("hydra.launcher.workers=3", "algo=reform") == [5, 5, 5]
    assert "hydra.launcher.size" in command(*sweep, "seed=0", "task=1", "hydra.launcher.size=0").err
    assert not list(tmp_path.rglob("config.yaml"))


@pytest.mark.parametrize(
    "spread", ["hydra.launcher.workers=2", "hydra.launcher.cluster=local hydra.launcher.submitit.gpus_per_node=0"]
)
def test_stacks_are_spread_over_processes_or_a_cluster(spread, log, tmp_path):
    given = [*log, "algo=bc,reform", "seed=0,1", "run_dir=spread/${algo.name}/${seed}", *spread.split()]
    given += ["+logger.mine._target_=lightning.pytorch.loggers.CSVLogger", "+logger.mine.name=k3y0123456789abcdefgh"]
    finishes("train", *STACKED, *given)
    assert len(list(tmp_path.glob("spread/*/*/result.json"))) == 4
    assert len(list(tmp_path.glob("spread/*/*/k3y0123456789abcdefgh"))) == 4
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"k3y0123" in path.read_bytes()]
    succeeds("train", *log, "seed=1", into("alone"))
    assert_alike(tmp_path / "spread/reform/1", tmp_path / "alone/1")


def test_a_stack_stays_one_where_compiling_fails(log, tmp_path, monkeypatch):
    def without_triton(*_):
        raise RuntimeError("no Triton")

    stack(*log, "seed=0,1", into("plain"))
    for name in ("torch.compile", "torch._inductor.compile"):
        monkeypatch.setattr(name, lambda *_, **__: without_triton)
    assert "Compiling failed (no Triton)" in stack(*log, "seed=0,1", "compile=true", into("failed")).err
    assert_identical(state(tmp_path / "failed/1"), state(tmp_path / "plain/1"))


def test_hydras_variables_are_set_while_a_stack_trains(log, monkeypatch):
    seen = []
    monkeypatch.setattr("reform_pl.training.run._summarize", lambda *_: seen.append(os.environ.get("ROBOT")))
    stack(*log, "seed=0,1", "+hydra.job.env_set.ROBOT=left")
    assert seen == ["left", "left"]
    assert (
        "must be the same"
        in command("train", *STACKED, *log, "seed=2,3", "+hydra.job.env_set.ROBOT=${hydra.job.num}").err
    )


def test_seeds_share_their_held_out_data_too(log, monkeypatch):
    jobs = []
    monkeypatch.setattr("reform_pl.training.run.train_together", lambda given: jobs.extend(given) or ())
    command("train", *STACKED, *log, "seed=0,1", "data.validation_share=0.3")
    assert jobs[0].validation.states is jobs[1].validation.states and jobs[0].training.states is jobs[1].training.states


def test_a_run_of_a_stack_that_exhausts_the_memory_says_so(log, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("reform_pl.training.run.prepare", exhausted)
    told = command("train", *STACKED, *log, "seed=0,1").err
    assert told.count("needs more memory") == 2 and "Traceback" not in told


def test_under_submitit_a_worker_outlives_the_signals_of_preemption(monkeypatch):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    with in_the_background(1) as submit:
        assert [submit(signal.raise_signal, one).result() for one in (signal.SIGTERM, signal.SIGUSR2)] == [None, None]
