"""What the GPU path needs, checked without a GPU where that is possible."""

import functools

import chase
import numpy as np
import pytest
import shelf
import torch
from lightning.pytorch.utilities import move_data_to_device
from support import (
    ALGOS,
    QUICK,
    agent_for,
    checkpoint_of,
    flat_log,
    inputs_for,
    plain_trainer,
    random_transitions,
    succeeds,
    write_hdf5,
)
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from reform_pl import TransitionsDataModule, load_policy, load_transitions
from reform_pl.agents import Batch, Steer
from reform_pl.runs.settings import DeviceSettings
from reform_pl.training.hardware import Hardware

DATA = random_transitions()
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.seen.add(operation)
        return operation(*args, **kwargs or {})


def first_batch():
    return next(iter(TransitionsDataModule(DATA, batch_size=8).train_dataloader()))


@pytest.mark.parametrize("algo", ALGOS)
def test_an_update_reads_nothing_back_and_has_fixed_shapes(algo):
    agent, trainer = agent_for(algo, DATA), plain_trainer(1)
    trainer.fit(agent, TransitionsDataModule(DATA, batch_size=8))
    batch = inputs_for(agent, DATA)[0]
    with Operations() as operations:
        agent.training_step(batch, 0)
    waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert len(operations.seen) > 20
    assert [operation for operation in operations.seen if waits & set(operation.tags)] == []


def assert_follows_its_weights(agent, data, acts=True):
    batch, draws = inputs_for(agent, data)
    inputs = batch, draws, agent.draw_noise(8, torch.Generator())
    batch, draws, noise = move_data_to_device(inputs, "meta")
    agent.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):  # The meta device alone takes a product with a CPU's tensor.
        found = [*agent.objective(batch, draws)[1].values(), *([agent(batch.observations, noise)] if acts else [])]
    assert {tensor.device.type for tensor in found} == {"meta"}


@pytest.mark.parametrize("algo", ALGOS)
def test_losses_and_actions_follow_the_weights_to_their_device(algo):
    assert_follows_its_weights(agent_for(algo, DATA), DATA)


@pytest.mark.parametrize("log", ["shelf", "roaming"])
def test_so_do_those_with_skills(log):
    data = log_of(log)
    agent = agent_for("reform", data, "algo.skills=20", "algo.expectile=0.9")
    assert_follows_its_weights(agent, data, acts=False)
    noise, observations = agent.draw_noise(8, torch.Generator()), torch.as_tensor(data.observations[:8])
    with OneDevice():
        assert agent(observations.to("meta"), noise.to("meta")).is_meta


def test_so_do_those_of_a_steered_policy():
    agent = Steer.from_data(DATA, base=lambda _, noise: noise, noise_bound=1, hidden_dims=(4,), compile=False)
    assert_follows_its_weights(agent, DATA, acts=False)  # The base is asked on the CPU.


class OneDevice(TorchDispatchMode):
    """CUDA's rule. Unlike fake tensors, this leaves the CPU's own work real."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        mixes = operation in (torch.ops.aten.copy_.default, torch.ops.aten.index.Tensor) and args[0].is_meta
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor) and one.ndim]
        assert mixes or len({one.device for one in tensors}) <= 1, operation
        return operation(*args, **kwargs or {})


@functools.cache
def log_of(name):
    if name == "cameras":
        return load_transitions(chase.demonstrations(8), image_size=24, reward="end")
    if name == "roaming":
        speeds = np.random.default_rng(0).normal(size=(20, 31, 2)).repeat(10, 1)
        places = np.linspace(-3, 3, 40).reshape(20, 1, 2) + 0.02 * speeds.cumsum(1)
        log = {"observations": np.dstack([speeds, places]), "actions": speeds[:, 1:], "rewards": places[:, 1:, 0]}
        return load_transitions(log)
    data = load_transitions(shelf.play())
    return data.for_goals() if "goals" in name else data


@pytest.mark.parametrize(
    ("log", "algo", "overrides"),
    [
        ("shelf", "plan", []),
        ("shelf for goals", "plan", ["algo.skill=flow"]),
        ("roaming", "plan", []),
        ("shelf", "ifql", ["algo.skills=20"]),
        ("roaming", "reform", ["algo.skills=20"]),
        ("shelf", "reform", ["model.bc_steps=1", "model.contact_features=true", "model.standardize_actions=true"]),
        ("cameras", "ifql", ["model.vision=keypoints", "model.bc_steps=1"]),
    ],
)
def test_a_stage_learns_on_its_device(log, algo, overrides):
    data = log_of(log)
    for number in range(len(agent_for(algo, data, *overrides).stages())):
        stage = (agent := agent_for(algo, data, *overrides)).stages()[number]
        losses = stage.prepare(data, None, 0).losses
        stage.to("meta").requires_grad_(True)
        if stage in (agent.cloning, agent.skills):  # They normalise their batches on the device.
            agent.to("meta")
        with OneDevice():
            (loss := next(iter(losses(0)))).backward()
        assert loss.is_meta


@pytest.mark.parametrize("log", ["shelf", "roaming", "shelf for goals"])
def test_a_plans_losses_and_actions_follow_its_weights(log):
    """For goals it makes a table from the values that it reads, which fake tensors do not have."""
    assert_follows_its_weights(agent_for("plan", log_of(log)), log_of(log), acts="goals" not in log)


def test_under_bf16_losses_are_close_and_values_keep_their_precision():
    agent, batch = agent_for("reform", DATA), first_batch()
    draws = agent.draw(8, torch.Generator().manual_seed(0))
    agent.critic.twins.layers[-1].weight.data *= 100
    with torch.autocast("cpu", torch.bfloat16):
        rough, q = agent.objective(batch, draws)[0], agent.critic(batch.observations, batch.actions)
    torch.testing.assert_close(rough, agent.objective(batch, draws)[0], rtol=0.05, atol=0)
    assert not torch.equal(q, agent.critic(batch.observations, batch.actions))
    assert not torch.equal(q, q.bfloat16().float())


def test_a_run_in_bf16_trains_resumes_and_loads(tmp_path):
    log = write_hdf5(tmp_path / "log.h5", flat_log())
    arguments = [*QUICK, "env=custom", f"data.path={log}", f"run_dir={tmp_path}/run", "device.precision=bf16"]
    for steps in (5, 10):
        succeeds("train", *arguments, f"steps={steps}")
    assert checkpoint_of(tmp_path / "run")["global_step"] == 10
    assert abs(load_policy(tmp_path / "run").act(torch.zeros(12))).max() < 2


@pytest.mark.parametrize(("precision", "is_rounded"), [("fp32", False), ("tf32", True)])
def test_the_precision_holds_for_convolutions_too(precision, is_rounded):
    with Hardware(DeviceSettings(accelerator="cpu", precision=precision), 8).configured():
        assert torch.backends.cudnn.allow_tf32 is is_rounded


@needs_gpu
def test_the_gpu_agrees_with_the_cpu():
    agent, batch = agent_for("reform", DATA), first_batch()
    draws = agent.draw(8, torch.Generator().manual_seed(0))
    expected = agent.objective(batch, draws)[1]
    found = agent.cuda().objective(Batch(*(t.cuda() for t in batch.tensors)), {k: v.cuda() for k, v in draws.items()})[
        1
    ]
    torch.testing.assert_close(found, expected, check_device=False, atol=1e-4, rtol=1e-4)
