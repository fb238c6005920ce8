"""What a search by Hydra's Optuna sweeper needs beside each job's score."""

import math
import shlex
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from reform_pl.utils.errors import UserError, printable


def worst_score(job: Any) -> float | None:
    """That of a trial which diverged, so that the sampler learns to avoid it. `job` is Hydra's own config."""
    if not job.sweeper._target_.endswith(".OptunaSweeper"):
        return None
    if "maximize" not in str(job.sweeper.direction):
        raise UserError("Optuna would look for the lowest score. Add hydra.sweeper.direction=maximize.")
    return -math.inf


class SayBest(Callback):
    """The sweeper says it through Hydra's logging, which is off."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir) / "optimization_results.yaml"
        found: Any = OmegaConf.load(path) if path.exists() else {}
        if found.get("best_value") == -math.inf:
            print("Every trial diverged.")
        elif "best_params" in found:
            best = shlex.join(f"{key}={value}" for key, value in found.best_params.items())
            print(printable(f"The best trial has a score of {found.best_value:g}, with: {best}"))
