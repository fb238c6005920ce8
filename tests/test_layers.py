"""Imports run one way."""

import ast
import subprocess
import sys

from support import ROOT

PACKAGE = ROOT / "src" / "reform_pl"
# Each may import only those before it. policy.py reads checkpoints, and the commands come last.
LAYERS = [
    "errors",
    "support",
    "networks",
    "flows",
    "data",
    "envs",
    "formats",
    "logs",
    "collection",
    "stages",
    "vision",
    "planning",
    "agents",
    "config",
    "suites",
    "runs",
    "naming",
    "limiting",
    "observing",
    "policy",
    "doubting",
    "safety",
]
LAYERS += ["evaluation", "serving", "ranking", "online", "analysis", "training", "benchmarking", "toy_example"]


def test_no_layer_imports_a_later_one():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer not in LAYERS:
            assert path.name == "__init__.py" or "run_command(" in path.read_text(), f"{path} has no layer"
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in (name for name in names if name.startswith("reform_pl")):
                assert name.split(".")[1] in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {name}"


def test_a_simulators_worker_starts_without_torch():
    program = "import sys, reform_pl.train, reform_pl.envs.pool; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
