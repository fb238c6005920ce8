"""Runs `bench` for the performance page, on an idle machine: python experiments/speed.py FOLDER

Each case is run three times, in turn with the others, since machines drift. Files that are there already are kept.
"""

import subprocess
import sys
from pathlib import Path

RUNS = 3
UPDATES, BOTH = "parts=[tuned]", "parts=[tuned,acting]"
RECIPE = ["model=cpu", "algo=ifql", "algo.chunk=5", "algo.source=ball", "algo.q_agg=mean", "algo.candidates=16"]
# A file's name, and then the row's label and bench's arguments.
CASES = {
    "reform": ("ReFORM", [BOTH]),
    "fql": ("FQL", [UPDATES, "algo=fql"]),
    "small": ("ReFORM, 3 x 128", [BOTH, "model=small", "model.batch_size=256", "model.flow_steps=10"]),
    "recipe": ("`experiment=cpu`, chunks of 5", [BOTH, *RECIPE]),
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for run in range(RUNS):
        for name, (_, arguments) in CASES.items():
            if not (out := Path(sys.argv[1]) / f"{name}-{run}.json").exists():
                shared = ["device=cpu", "rounds=5", "seconds=0.5", f"out={out}"]
                subprocess.run([sys.executable, "-m", "reform_pl.bench", *arguments, *shared], check=True)
