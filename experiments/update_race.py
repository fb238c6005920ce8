"""A paper-size ReFORM update, in turn with a clone of another version: python experiments/update_race.py CLONE OUT.json

Both stay loaded and take turns of a few updates, since a shared machine drifts by more than they differ.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median, quantiles

TURNS, UPDATES = 60, 3


def take_turns() -> None:
    """Only documented names are used, so that any version can run this."""
    import lightning
    import numpy as np

    import reform_pl
    from reform_pl.agents import ReFORM

    class Turns(lightning.Callback):
        started = None

        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step % UPDATES == 0 and trainer.global_step > 5:
                print((time.perf_counter() - self.started) / UPDATES if self.started else 0, flush=True)
                trainer.should_stop = not sys.stdin.readline()
                self.started = time.perf_counter()

    rng, rows = np.random.default_rng(0), 50_000
    log = {"observations": rng.normal(size=(rows, 40)), "actions": rng.uniform(-1, 1, (rows, 5))}
    data = reform_pl.load_transitions(log | {"rewards": -rng.random(rows), "timeouts": np.arange(rows) % 500 == 499})
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", max_steps=10**6, callbacks=[Turns()], **quiet)
    trainer.fit(ReFORM.from_data(data), reform_pl.TransitionsDataModule(data))


def race(clone: str, out: Path) -> None:
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    sides = {"other": os.environ | {"PYTHONPATH": f"{clone}/src"}, "now": os.environ}
    sides = {name: subprocess.Popen([sys.executable, __file__], env=env, **options) for name, env in sides.items()}
    seconds = {name: [side.stdout.readline()] for name, side in sides.items()}
    for _ in range(TURNS):
        for name, side in sides.items():
            time.sleep(0.05)  # The other's threads are still spinning.
            print(file=side.stdin, flush=True)
            seconds[name].append(float(side.stdout.readline()))
    for side in sides.values():
        side.communicate()
    ratios = [now / other for now, other in zip(seconds["now"][1:], seconds["other"][1:], strict=True)]
    found = {f"{name}_ms": 1000 * median(times[1:]) for name, times in seconds.items()}
    out.write_text(json.dumps({"format_version": 1, **found, "ratio_quartiles": quantiles(ratios)}, indent=1) + "\n")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        race(sys.argv[1], Path(sys.argv[2]))
    elif sys.stdin.isatty():
        sys.exit(__doc__)
    else:
        take_turns()
