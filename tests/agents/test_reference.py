"""The real training step against numbers from the authors' JAX release (see reference/README.md)."""

import json
import math
import os
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import LambdaCallback
from support import ROOT, plain_trainer
from torch.utils.data import DataLoader

from reform_pl import agents
from reform_pl.models import on_kernel
from reform_pl.training.stacking.member import StackedRun
from reform_pl.training.stacking.module import Stack

FOLDER = Path(os.environ.get("REFORM_PL_REFERENCE") or ROOT / "tests" / "reference")
AGENTS = {"reform": agents.ReFORM, "fql": agents.FQL, "ifql": agents.IFQL, "dsrl": agents.DSRL, "laser": agents.LASER}
AGENTS |= {"qam": agents.QAM, "rebrac": agents.ReBRAC}
FILES = [path for path in sorted(FOLDER.glob("*.json")) if json.loads(path.read_text())["algo"] in AGENTS]


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


def layers(prefix, network):
    """One network of a file, under the names of our state_dict."""
    named = {}
    for index, layer in enumerate(network):
        for key, values in layer.items():
            group = "norms" if key.startswith("norm_") else "layers"
            named[f"{prefix}.{group}.{index}.{key.removeprefix('norm_')}"] = torch.tensor(values)
    return named


def weights(networks):
    named = {}
    for name, network in networks.items():
        if name.endswith("critic"):
            members = [layers(f"{name}.twins", member) for member in network]
            named |= {key: torch.stack([member[key] for member in members]) for key in members[0]}
        elif name == "log_temperature":
            named[name] = torch.tensor(network)
        elif isinstance(network, dict):  # DSRL's two heads are one layer of ours.
            heads = {key: network["mean"][key] + network["log_std"][key] for key in ("weight", "bias")}
            named |= layers(f"{name}.network", [*network["trunk"], heads])
        else:
            named |= layers(f"{name}.field" if name.endswith(("_flow", "noise_generator")) else name, network)
    return named


def tensors(values):
    return {name: torch.tensor(value, dtype=torch.float32) for name, value in values.items()}


def build(reference, compile):
    options = {"chunk": 1} | reference["config"]
    observation_dim, action_dim = options.pop("observation_dim"), options.pop("action_dim")
    if "radius" in options:
        options["radius_scale"] = options.pop("radius") / math.sqrt(action_dim)
    agent = AGENTS[reference["algo"]]((observation_dim,), action_dim, compile=compile, **options)
    initial = weights(reference["initial"])
    assert initial.keys() == dict(agent.named_parameters()).keys()
    agent.load_state_dict(initial, strict=False)
    return agent


class Recorder(Callback):
    def __init__(self):
        self.scalars, self.gradients = [], []

    def on_before_optimizer_step(self, trainer, agent, optimizer):
        self.gradients.append({name: p.grad.clone() for name, p in agent.named_parameters() if p.requires_grad})

    def on_train_batch_end(self, trainer, agent, outputs, *_):
        self.scalars.append({name: value.clone() for name, value in outputs.items()})


def test_there_are_reference_files():
    assert FILES, f"no reference files in {FOLDER}"


@pytest.mark.parametrize("way", ["eager", "on_the_kernel", "compiled"])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_losses_gradients_and_final_weights(path, way, caplog):
    reference = json.loads(path.read_text())
    steps = reference["steps"]
    agent = build(reference, compile=way == "compiled")
    agent.draw = lambda size, rng: tensors(steps[agent.global_step]["draws"])
    recorder = Recorder()

    batches = (agents.Batch(**tensors(step["batch"])) for step in steps)
    with on_kernel() if way == "on_the_kernel" else nullcontext():
        plain_trainer(len(steps), callbacks=[recorder]).fit(agent, batches)

    assert "Compiling failed" not in caplog.text
    for step, scalars in zip(steps, recorder.scalars, strict=True):
        losses = {name.removeprefix("loss/"): value for name, value in scalars.items() if name.startswith("loss/")}
        close(losses, tensors(step["losses"]))
        close(scalars["gradient_norm"].item(), step["grad_norm"])
    expected = weights(reference["first_gradients"])
    if "second_gradients" in reference:
        close(recorder.gradients[1], weights(reference["second_gradients"]))
    if reference["algo"] == "laser":  # Its gradients reach thousands, so each is held to 1e-4 of its largest entry.
        assert recorder.gradients[0].keys() == expected.keys()
        for name, gradient in expected.items():
            torch.testing.assert_close(recorder.gradients[0][name], gradient, atol=1e-4 * gradient.abs().max(), rtol=0)
    else:
        close(recorder.gradients[0], expected)
    close({name: p.detach() for name, p in agent.named_parameters()}, weights(reference["final"]))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_in_a_stack_beside_another_run(path):
    reference = json.loads(path.read_text())
    steps = reference["steps"]
    loader = DataLoader([agents.Batch(**tensors(step["batch"])) for step in steps], None, collate_fn=lambda one: one)

    def with_draws(batch, rng, step):
        return batch, tensors(steps[step]["draws"]) | {"step": torch.tensor(step)}

    other, agent = (build(reference, compile=False) for _ in range(2))
    other.load_state_dict({name: 2 * weight for name, weight in other.named_parameters()}, strict=False)
    other.with_draws = agent.with_draws = with_draws
    rows = [StackedRun(one, SimpleNamespace(train_dataloader=lambda: loader)) for one in (other, agent)]
    for row in rows:
        row.set_up()
    outputs = []
    keep = LambdaCallback(on_train_batch_end=lambda _, __, scalars, *___: outputs.append(scalars))
    plain_trainer(len(steps), callbacks=[keep]).fit(Stack(rows))
    for step, found in zip(steps, outputs, strict=True):
        scalars = {name.removeprefix("loss/"): values[1] for name, values in found.items()}
        close({name: scalars[name] for name in step["losses"]}, tensors(step["losses"]))
        close(scalars["gradient_norm"].item(), step["grad_norm"])
    close({name: p.detach() for name, p in agent.named_parameters()}, weights(reference["final"]))


@pytest.mark.parametrize("path", [p for p in FILES if "first_generated_noise" in p.read_text()], ids=lambda p: p.stem)
def test_generated_noise(path):
    reference = json.loads(path.read_text())
    first = reference["steps"][0]
    generator = build(reference, compile=False).noise_generator
    noise, _ = generator(tensors(first["batch"])["observations"], tensors(first["draws"])["policy_noise"])
    close(noise.detach(), torch.tensor(reference["first_generated_noise"]))


@pytest.mark.parametrize("path", [p for p in FILES if "first_actions" in p.read_text()], ids=lambda p: p.stem)
def test_actions(path):
    reference = json.loads(path.read_text())
    first = reference["steps"][0]
    inputs = tensors(first["batch"])["observations"], tensors(first["draws"])["policy_noise"]
    close(build(reference, compile=False).act(*inputs).detach(), torch.tensor(reference["first_actions"]))
    if "first_noisy_actions" in reference:
        (agent := build(reference, compile=False)).explores = True
        close(agent.act(*inputs).detach(), torch.tensor(reference["first_noisy_actions"]))
