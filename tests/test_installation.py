import json
import os
import shutil
import subprocess
import sys

from support import QUICK, ROOT, flat_log, write_hdf5


def test_a_wheel_built_from_a_git_url_trains_in_another_folder(cube_file, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout

    clone, site, elsewhere = (tmp_path / name for name in ("clone", "site", "elsewhere"))
    for folder in ("src", "conf"):
        shutil.copytree(ROOT / folder, clone / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, clone)
    run("git", "init", cwd=clone)
    run("git", "add", ".", cwd=clone)
    run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test", cwd=clone)
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"]
    run(*pip, "--target", site, f"git+{clone.as_uri()}")

    elsewhere.mkdir()
    train = [
        sys.executable,
        "-m",
        "reform_pl.train",
        "-m",
        "hydra/launcher=stacked",
        *QUICK,
        f"data.path={cube_file}",
        "eval.episodes=2",
        "eval.envs=1",
        "env.horizon=2",
    ]
    run(*train, cwd=elsewhere, env=os.environ | {"PYTHONPATH": str(site)})

    assert (site / "hydra_plugins" / "reform_pl_launcher.py").exists()
    assert {path.name for path in elsewhere.iterdir()} == {"runs", "multirun"}
    (result,) = (json.loads(path.read_text()) for path in elsewhere.rglob("result.json"))
    assert result["eval"]["episodes"] == 2
    # Only the installed copy knows this commit.
    assert result["commit"] == run("git", "rev-parse", "HEAD", cwd=clone).strip()


def test_without_ogbench_a_log_trains_and_a_benchmark_says_what_to_install(tmp_path):
    """As under Python 3.13."""
    (tmp_path / "ogbench.py").write_text("raise ImportError('No module named ogbench')")
    log = write_hdf5(tmp_path / "log.h5", flat_log())
    train = [sys.executable, "-m", "reform_pl.train", "-m", *QUICK, f"data.path={log}"]
    done = subprocess.run([*train, "env=custom,scene-noisy"], cwd=tmp_path, capture_output=True, text=True)
    assert len(list(tmp_path.glob("runs/custom-task1/*/*/result.json"))) == 1
    assert "labmaze" in done.stderr and "Traceback" not in done.stderr
