"""Training every method on the toy problem, as ordinary runs, and writing what they learned."""

import contextlib
import io
import logging
from pathlib import Path

import hydra
import numpy as np
import torch

from reform_pl.agents import DSRL, ReFORM
from reform_pl.deploy.policy import Policy, load_policy
from reform_pl.evaluation.reporting.tables import markdown_table
from reform_pl.runs.resolve import resolve_settings
from reform_pl.runs.settings import ToySettings, TrainSettings
from reform_pl.storage.files import require_outputs_replaceable, require_replaceable, write_bytes, write_json
from reform_pl.training.run import train
from reform_pl.training.toy import problem
from reform_pl.utils.console import progress_bar
from reform_pl.utils.plotting import house_style, png
from reform_pl.utils.processes import available_cores, run_in_workers

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_LOGGED_STEPS = 20_000
_SAMPLES = 5000
_OUTPUTS = ("actions.png", "noise.png", "table.md")
# Name: the config, which also names the run's folder, and its overrides.
METHODS = {
    "BC": ("bc", []),
    "DSRL": ("dsrl", ["algo.noise_bound=1"]),
    "IFQL": ("ifql", []),
    "FQL, alpha 0.3": ("fql-s", ["algo.alpha=0.3"]),
    "FQL, alpha 3": ("fql-m", ["algo.alpha=3"]),
    "FQL, alpha 30": ("fql-l", ["algo.alpha=30"]),
    "ReFORM": ("reform", []),
}
# The networks are too small to repay compiling, or a second thread.
_SHARED = ["env=custom", "env.name=toy", "model.hidden_dims=[64,64,64]", "data.action_low=-1", "data.action_high=1"]
_SHARED += ["compile=false", "device=cpu", "device.threads=1", "eval.episodes=0", "env.raw_units=false"]


def run_toy(settings: ToySettings) -> None:
    out, steps, seed = settings.out, settings.steps, settings.seed
    logged: dict = problem.make_log(_LOGGED_STEPS)
    content = io.BytesIO()
    np.savez(content, **logged)
    require_replaceable(out / "data.npz", lambda path: path.stat().st_size == content.tell())
    require_outputs_replaceable(out / "toy.json", ["methods"], [out / name for name in _OUTPUTS])
    write_bytes(out / "data.npz", content.getvalue())
    # Slowest first, so that the workers finish together.
    order = sorted(METHODS.values(), key=lambda method: method[0] not in ("reform", "dsrl"))
    jobs = [(_settings(out, algo, [*overrides, f"steps={steps}", f"seed={seed}"]),) for algo, overrides in order]
    with progress_bar("Training", len(jobs), "method") as bar:
        for _ in run_in_workers(_train_quietly, jobs, settings.workers or available_cores()):
            bar.update()

    policies = {name: load_policy(out / "runs" / algo, limits=False) for name, (algo, _) in METHODS.items()}
    actions = {name: policy.act(np.zeros((_SAMPLES, 1)), seed=seed) for name, policy in policies.items()}
    actions = {"Data": logged["actions"], **actions}
    measured = {name: problem.measure(points) for name, points in actions.items()}
    write_json(out / "toy.json", {"format_version": FORMAT_VERSION, "steps": steps, "seed": seed, "methods": measured})
    with house_style():
        write_bytes(out / "actions.png", png(problem.actions_figure(actions)))
        write_bytes(out / "noise.png", png(problem.noise_figure(*_steered_noise(policies, seed))))

    lines = [["", "Mean reward", f"Within {problem.NEAR} of the support", "In the upper mode"]]
    for name, row in measured.items():
        lines.append([name, f"{row['mean_reward']:.2f}", f"{row['on_support']:.1%}", f"{row['upper_mode']:.1%}"])
    write_bytes(out / "table.md", (table := markdown_table(lines, labels=1)).encode())
    log.info("%s\nFigures: %s and %s", table, out / "actions.png", out / "noise.png")


def _settings(out: Path, algo: str, overrides: list[str]) -> TrainSettings:
    settings = resolve_settings(hydra.compose("train", [f"algo={algo}", *_SHARED, *overrides]))
    data = settings.data.model_copy(update={"path": out / "data.npz"})
    return settings.model_copy(update={"data": data, "run_dir": out / "runs" / algo})


def _train_quietly(settings: TrainSettings) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        train(settings)


def _steered_noise(policies: dict[str, Policy], seed: int) -> tuple[np.ndarray, float, np.ndarray, float]:
    reform, dsrl, state = policies["ReFORM"].agent, policies["DSRL"].agent, torch.zeros(_SAMPLES, 1)
    assert isinstance(reform, ReFORM) and isinstance(dsrl, DSRL)
    rng = torch.Generator().manual_seed(seed)
    reflected, _ = reform.steer(state, reform.draw_noise(_SAMPLES, rng))
    squashed, _ = dsrl.steer(state, dsrl.draw_noise(_SAMPLES, rng))
    return reflected.numpy(), reform.radius, squashed.numpy(), dsrl.options.noise_bound
