"""Real processes and real signals."""

import signal

from forks import running
from support import QUICK, assert_identical, checkpoint_of, flat_log, refusal, succeeds, write_hdf5


def test_a_run_killed_in_three_ways_ends_with_the_same_weights(tmp_path):
    run, log = tmp_path / "run", write_hdf5(tmp_path / "log.h5", flat_log())
    arguments = [*QUICK, "env=custom", f"data.path={log}", "checkpoint.every=7"]
    checkpoint = run / "checkpoints" / "last.ckpt"

    def saved():
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    for number, code in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        before = saved()
        with running("train", *arguments, f"run_dir={run}", "steps=1000000") as process:
            process.wait_for(lambda before=before: saved() != before)
            assert "Another process" in refusal("train", *arguments, f"run_dir={run}")
            assert process.stop(number) == code
            errors = process.output
        assert "Traceback" not in errors
        assert "Warning" not in errors
        if number != signal.SIGKILL:
            assert f"saved at update {checkpoint_of(run)['global_step']:,}" in errors
        assert not (run / "result.json").exists()

    steps = f"steps={checkpoint_of(run)['global_step'] + 10}"
    succeeds("train", *arguments, steps, f"run_dir={run}")
    succeeds("train", *arguments, steps, f"run_dir={tmp_path}/unbroken")
    resumed, unbroken = checkpoint_of(run), checkpoint_of(tmp_path / "unbroken")
    assert_identical(resumed["state_dict"], unbroken["state_dict"])
    assert_identical(resumed["optimizer_states"][0]["state"], unbroken["optimizer_states"][0]["state"])
