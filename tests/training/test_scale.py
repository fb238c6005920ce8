"""Several processes: DDP on the CPU, and Hydra's launchers."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
import torch
from forks import running
from support import QUICK, assert_identical, checkpoint_of, flat_log, result_of, succeeds, write_hdf5

# Notes what each rank saw and ended with.
SPY = """
import os, torch
from reform_pl.agents import ReFORM

class Spy(ReFORM):
    def training_step(self, batch, batch_idx):
        scalars = super().training_step(batch, batch_idx)
        note = {"rewards": batch.rewards, "weights": self.state_dict()}
        torch.save(note, f"{os.environ['SPY_FOLDER']}/rank{self.global_rank}-step{self.global_step}.pt")
        return scalars
"""


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [*QUICK, "env=custom", f"data.path={write_hdf5(tmp_path / 'log.h5', flat_log(400, 3, 1))}"]


def test_two_ranks_draw_apart_agree_resume_and_write_one_result(arguments, tmp_path, monkeypatch):
    (tmp_path / "spy.py").write_text(SPY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SPY_FOLDER", str(tmp_path))
    arguments = [*arguments, "device=ddp", "device.accelerator=cpu", "algo._target_=spy.Spy", "checkpoint.every=1000"]

    # Only rank 0 gets the signal.
    with running("train", *arguments, "run_dir=run", "steps=1000000") as process:
        process.wait_for((tmp_path / "rank1-step3.pt").exists)
        process.terminate()
        process.join(60)
        assert process.exitcode == 143 and "Traceback" not in process.output
    steps = checkpoint_of(tmp_path / "run")["global_step"] + 3
    succeeds("train", *arguments, "run_dir=run", f"steps={steps}")

    first, second = (torch.load(tmp_path / f"rank{rank}-step{steps}.pt") for rank in (0, 1))
    assert len(first["rewards"]) == 4
    assert not torch.equal(first["rewards"], second["rewards"])
    assert_identical(first["weights"], second["weights"])
    assert [result_of(path.parent)["steps"] for path in tmp_path.rglob("result.json")] == [steps]
    succeeds("train", *arguments, "run_dir=unbroken", f"steps={steps}")
    assert len(list(tmp_path.glob("unbroken/events.*"))) == 1
    assert_identical(checkpoint_of(tmp_path / "unbroken")["state_dict"], first["weights"])


def test_a_sweep_under_joblib_shares_the_cores(arguments, tmp_path):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    rollouts = ["env.id=Pendulum-v1", "eval.episodes=2", "eval.envs=2"]
    command = [sys.executable, "-m", "reform_pl.train", "-m", *arguments, *launcher, *rollouts, "seed=0,1"]
    assert "Traceback" not in subprocess.run(command, check=True, capture_output=True, text=True).stderr
    folders = [path.parent for path in tmp_path.rglob("result.json")]
    assert sorted(result_of(folder)["seed"] for folder in folders) == [0, 1]
    assert f"threads: {max(1, len(os.sched_getaffinity(0)) // 2)}\n" in (folders[0] / "config.yaml").read_text()


def test_a_job_under_submitit_is_saved_and_requeued_when_pre_empted(arguments, tmp_path):
    more = ["hydra/launcher=submitit_local", "run_dir=runs", "steps=200", "checkpoint.every=10"]
    with running("train", "-m", *arguments, *more) as process:
        process.wait_for(lambda: any(tmp_path.rglob("last.ckpt")))
        children = psutil.Process(process.pid).children(recursive=True)
        (job,) = (
            child for child in children if "submitit.core._submit" in child.cmdline() and "python" in child.name()
        )
        job.send_signal(signal.SIGTERM)
        job.send_signal(signal.SIGUSR2)
        process.join(180)
        assert process.exitcode == 0
    assert [result_of(path.parent)["steps"] for path in tmp_path.rglob("result.json")] == [200]
    assert "Continuing" in "".join(path.read_text() for path in tmp_path.rglob("*_log.out"))
