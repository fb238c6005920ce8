"""Clusters, GPUs that torch cannot use, and libraries that clash."""

import math
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from support import (
    QUICK,
    agent_for,
    flat_log,
    plain_trainer,
    random_transitions,
    refusal,
    result_of,
    succeeds,
    write_hdf5,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import TransitionsDataModule
from reform_pl.training import ranks
from reform_pl.training.threads import Threads
from reform_pl.utils import threads
from reform_pl.utils.threads import kernel_threads, torch_threads


@pytest.fixture
def arguments(tmp_path):
    log = write_hdf5(tmp_path / "log.h5", flat_log())
    return [*QUICK, "env=custom", f"data.path={log}", f"run_dir={tmp_path}/run", "log.every=2"]


@pytest.mark.parametrize("more", [[], ["device=ddp", "device.accelerator=cpu"]], ids=["alone", "ddp"])
def test_a_job_that_a_cluster_has_numbered_trains_logs_and_saves(arguments, more, tmp_path):
    numbers = dict.fromkeys(("SLURM_PROCID", "RANK", "LOCAL_RANK", "NODE_RANK"), "1")
    numbers |= {"SLURM_NTASKS": "4", "WORLD_SIZE": "4"}
    command = [sys.executable, "-m", "reform_pl.train", *arguments, *more]
    subprocess.run(command, env=os.environ | numbers, check=True, timeout=240)
    assert result_of(tmp_path / "run")["steps"] == 4
    assert [event.step for event in EventAccumulator(str(tmp_path / "run")).Reload().Scalars("loss/total")] == [2, 4]


def test_the_result_is_written_before_the_ranks_part_and_all_leave_by_themselves(arguments, tmp_path, monkeypatch):
    part, seen = ranks._part, []

    def watched(workers):
        seen.append((tmp_path / "run" / "result.json").exists())
        part(workers)
        seen.extend(worker.exitcode for worker in workers)

    monkeypatch.setattr(ranks, "_part", watched)
    monkeypatch.setattr(ranks, "PARTING_SECONDS", 120)
    succeeds("train", *arguments, "device=ddp", "device.accelerator=cpu")
    assert seen == [True, 0]
    assert not torch.distributed.is_initialized()


def test_a_rank_that_never_leaves_is_killed(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(ranks, "_leave_group", released.wait)
    monkeypatch.setattr(ranks, "PARTING_SECONDS", 0.2)
    stuck = torch.multiprocessing.get_context("spawn").Process(target=time.sleep, args=(600,))
    stuck.start()
    ranks._part([stuck])
    released.set()
    assert stuck.exitcode == -9


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine whose torch cannot use a GPU")
def test_a_gpu_that_torch_cannot_use_is_explained_in_its_words(arguments, tmp_path, monkeypatch):
    message = refusal("train", *arguments, "device=cuda")
    assert "cannot use cuda: " in message and "pytorch.org" in message and "device=cpu" in message
    (tmp_path / "nvidia-smi").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert "This run uses the CPU" in succeeds("train", *arguments, "device=auto", "dry_run=true").err


def test_the_kernel_gets_the_cores_that_others_leave_and_torch_keeps_one_thread(monkeypatch):
    clock, taken, seen = [0.0, 0.0], [0.05, 1.0, 2.9, 4.0, 0.0], []
    monkeypatch.setattr(threads, "our_cores", lambda: {0, 1, 2, 3})
    monkeypatch.setattr(threads, "_clocks", lambda: tuple(clock))
    monkeypatch.setattr(threads, "_LOOK_EVERY_SECONDS", -math.inf)

    def pass_a_second(trainer, *_):
        clock[:] = clock[0] + 1, clock[1] + taken[trainer.global_step]

    watch = LambdaCallback(
        on_train_batch_start=pass_a_second,
        on_train_batch_end=lambda *_: seen.append((torch.get_num_threads(), kernel_threads.get())),
    )
    data = random_transitions()
    with torch_threads(4):
        plain_trainer(5, callbacks=[Threads(), watch]).fit(agent_for("bc", data), TransitionsDataModule(data))
    assert seen == [(1, 4), (1, 3), (1, 1), (1, 1), (1, 4)]
    assert kernel_threads.get() is None


def test_triton_loads_before_any_simulator(tmp_path):
    Path(tmp_path, "triton.py").write_text("import sys\nprint('mujoco' in sys.modules or 'OpenGL' in sys.modules)")
    code = "from reform_pl.envs.ogbench.env import OGBenchTask; OGBenchTask.parse('scene-play-v0')"
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "False\n"


@pytest.mark.parametrize("has_it", [False, True])
def test_bf16_says_where_it_will_not_help(arguments, has_it, monkeypatch):
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"avx512_bf16": has_it})
    assert ("will not help" in succeeds("train", *arguments, "device.precision=bf16").err) != has_it
