"""Imports run one way."""

import ast
import subprocess
import sys

import pytest
from support import ROOT

from reform_pl.__main__ import COMMANDS

PACKAGE = ROOT / "src" / "reform_pl"
# Each may import only those before it. The commands, which lie at the top, come last.
PACKAGES = ["utils", "storage", "data", "envs", "models", "agents", "runs", "deploy", "evaluation", "training"]


def test_the_top_has_these_packages_and_the_commands_alone():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(PACKAGES)
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", *COMMANDS}


def test_no_package_imports_a_later_one():
    for level, package in enumerate(PACKAGES):
        for path in (PACKAGE / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                names = [node.module] if isinstance(node, ast.ImportFrom) else []
                names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                for name in (name for name in names if name.startswith("reform_pl")):
                    assert name.split(".")[1] in PACKAGES[: level + 1], f"{path} imports {name}"


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("dry_run=true experiment=cpu", "updates  cpu in fp32"),
        ("dry_run=true -m algo=reform,qam hydra/launcher=stacked", "Stack 2 of 2"),
        ("+algo.q_los_coef=1 data.source=collect", "algo.q_los_coef is not a setting"),
    ],
)
def test_a_dry_run_and_a_mistake_are_answered_without_torch(arguments, told, tmp_path):
    program = [sys.executable, "-X", "importtime", "-m", "reform_pl.train", "device=cpu", *arguments.split()]
    done = subprocess.run(program, capture_output=True, text=True, cwd=tmp_path)
    assert told in done.stdout + done.stderr
    assert not {"torch", "scipy", "pyarrow"} & {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_a_simulators_worker_starts_without_torch():
    program = "import sys, reform_pl.train, reform_pl.envs.pool; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
