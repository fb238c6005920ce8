"""Real processes and real signals."""

import os
import signal
import subprocess
import sys
import time

from support import QUICK, assert_identical, checkpoint_of, refusal, succeeds


def test_a_run_killed_in_three_ways_ends_with_the_same_weights(cube_file, tmp_path):
    run = tmp_path / "run"
    arguments = [*QUICK, f"data.path={cube_file}", "checkpoint.every=7"]
    checkpoint = run / "checkpoints" / "last.ckpt"

    def saved():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    for number, code in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        before = saved()
        command = [sys.executable, "-m", "reform_pl.train", *arguments, f"run_dir={run}", "steps=1000000"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
            try:
                deadline = time.monotonic() + 180
                while saved() == before:
                    assert process.poll() is None and time.monotonic() < deadline
                    time.sleep(0.01)
                assert "Another process" in refusal("train", *arguments, f"run_dir={run}")
                os.killpg(process.pid, number)
                _, errors = process.communicate(timeout=60)
            finally:
                process.kill()
        assert process.returncode == code
        assert "Traceback" not in errors
        assert "Warning" not in errors.replace("Warning: No transition", "")
        if number != signal.SIGKILL:
            assert f"saved at update {checkpoint_of(run)['global_step']:,}" in errors
        assert not (run / "result.json").exists()

    steps = f"steps={checkpoint_of(run)['global_step'] + 10}"
    succeeds("train", *arguments, steps, f"run_dir={run}")
    succeeds("train", *arguments, steps, f"run_dir={tmp_path}/unbroken")
    resumed, unbroken = checkpoint_of(run), checkpoint_of(tmp_path / "unbroken")
    assert_identical(resumed["state_dict"], unbroken["state_dict"])
    assert_identical(resumed["optimizer_states"][0]["state"], unbroken["optimizer_states"][0]["state"])
