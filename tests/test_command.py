"""The installed reform-pl command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import QUICK, flat_log, result_of, write_hdf5

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def run(*words, **options):
    return subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True, **options)


def test_it_runs_a_command_and_trains_by_default(tmp_path):
    write_hdf5(tmp_path / "log.h5", flat_log())
    assert run("reform-pl", *QUICK, "env=custom", "data.path=log.h5", "run_dir=run", cwd=tmp_path).returncode == 0
    assert result_of(tmp_path / "run")["steps"] == 4
    assert "format" in run("reform-pl", "export", "--help").stdout


def test_without_a_command_it_lists_them():
    assert "evaluate" in run("reform-pl").stdout
    mistake = run("reform-pl", "trian")
    assert mistake.returncode == 1 and "Did you mean train?" in mistake.stderr


@pytest.mark.parametrize(
    ("line", "completions"),
    [
        ("reform-pl ex", ["experiment=", "export"]),
        ("reform-pl env=scene-", ["env=scene-clean", "env=scene-noisy"]),
        ("reform-pl train algo=reform algo.q_l", ["algo.q_loss_coef="]),
        ("reform-pl evaluate video_", ["video_episodes="]),
    ],
)
def test_tab_completion_in_bash(line, completions):
    script = f"""eval "$(reform-pl -sc install=bash)"; complete -p reform-pl >/dev/null || exit 1
        COMP_LINE='{line}' COMP_CWORD={len(line.split()) - 1}; hydra_bash_completion; echo "${{COMPREPLY[@]}}" """
    assert sorted(run("bash", "-c", script, check=True).stdout.split()) == completions
