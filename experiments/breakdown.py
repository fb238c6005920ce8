"""Where an update's time goes on one thread, by Linux's perf: python experiments/breakdown.py CASE OUT.json

CASE is one of speed.py's.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import hydra
from speed import CASES

from reform_pl.runs.cli import CONF_DIR, plain
from reform_pl.runs.folder import provenance
from reform_pl.runs.settings import BenchSettings
from reform_pl.storage.files import write_json
from reform_pl.training.benchmarking import updates

SECONDS = 5
# By library and symbol. The first that matches counts.
PARTS = {
    "optimiser": r"kernel-.*adam|lerp",
    "products": r"kernel-.*multiply<",
    "other_kernel_work": r"kernel-",
    "python_and_torch": "",
}


def fractions(samples: Path) -> dict[str, float]:
    report = subprocess.check_output(["perf", "report", "-i", samples, "--stdio", "-n", "--sort", "dso,sym"], text=True)
    counts = Counter[str]()
    for count, place in re.findall(r"^ +[\d.]+% +(\d+) +(.*)", report, re.MULTILINE):
        counts[next(part for part, pattern in PARTS.items() if re.search(pattern, place))] += int(count)
    return {part: counts[part] / counts.total() for part in PARTS}


def sample_once_warm(samples: Path, is_warm: threading.Event) -> None:
    is_warm.wait()
    perf = subprocess.Popen(["perf", "record", "-q", "-e", "cpu-clock", "-o", samples, "-p", str(os.getpid())])
    time.sleep(SECONDS)
    perf.send_signal(signal.SIGINT)
    perf.wait()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with hydra.initialize_config_dir(str(CONF_DIR), version_base="1.3"):
        overrides = [*CASES[sys.argv[1]][1], "device=cpu", "device.threads=1", f"seconds={SECONDS + 1}"]
        settings = BenchSettings.parse(plain(hydra.compose("bench", overrides)))
    warm, each_update = threading.Event(), updates._Stopwatch.on_train_batch_end

    def watch(stopwatch, trainer, *rest):
        if trainer.global_step >= updates._WARM_UP:
            warm.set()
        each_update(stopwatch, trainer, *rest)

    updates._Stopwatch.on_train_batch_end = watch
    with tempfile.TemporaryDirectory() as folder:
        (sampler := threading.Thread(target=sample_once_warm, args=(Path(folder, "samples"), warm))).start()
        updates.time_updates(settings, ((40,), 5), compile=True, rounds=1)
        sampler.join()
        write_json(Path(sys.argv[2]), {"format_version": 1, **fractions(Path(folder, "samples")), **provenance()})
