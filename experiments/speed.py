"""Runs `bench` for the performance page, on an idle machine: python experiments/speed.py FOLDER

Each case is run three times, in turn with the others, since machines drift. Files that are there already are kept.
"""

import os
import subprocess
import sys
from pathlib import Path

RUNS = 3
RECIPE = ["model=cpu", "algo=ifql", "algo.chunk=5", "algo.source=ball", "algo.q_agg=mean", "algo.candidates=16"]
# A file's name, and then the row's label and bench's arguments.
CASES = {"reform": ("ReFORM", []), "recipe": ("`experiment=cpu algo=ifql`, chunks of 5", RECIPE)}
STACKS = {"tiny": ["model.hidden_dims=[32,32]", "model.batch_size=32"], "small": []}


def bench(name: str, *arguments: str, fused: bool = True) -> None:
    if not (out := Path(sys.argv[1]) / f"{name}.json").exists():
        command = [sys.executable, "-m", "reform_pl.bench", *arguments, "device=cpu", "rounds=5", "seconds=0.5"]
        subprocess.run([*command, f"out={out}"], check=True, env=os.environ | {"REFORM_PL_FUSED": str(int(fused))})


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for run in range(RUNS):
        for name, (_, arguments) in CASES.items():
            bench(f"{name}-{run}", "parts=[tuned,acting]", *arguments)
            bench(f"{name}-unfused-{run}", "parts=[tuned]", *arguments, fused=False)
    for name, arguments in STACKS.items():
        bench(f"stack-{name}", "parts=[tuned,stacked]", "stacks=[8]", "model=small", *arguments)
