"""The branch that a CUDA run takes, on a CPU. Only the graph itself is replaced."""

import pytest
import torch
import variants
from lightning import Callback
from lightning.pytorch.callbacks import LambdaCallback
from support import (
    DISTINCT,
    QUICK,
    agent_for,
    assert_identical,
    checkpoint_of,
    flat_log,
    plain_trainer,
    random_transitions,
    succeeds,
    write_hdf5,
)
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from reform_pl import TransitionsDataModule
from reform_pl.agents import BC, Agent, ReFORM, capturing, compiling

DATA, STEPS = random_transitions(), 12


class Recording(TorchDispatchMode):
    """As a CUDA graph: it replays the same operations on the same memory, runs no Python, and cannot read a value."""

    captures = replays = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operation.tags)
        for value, argument in zip(args, operation._schema.arguments, strict=False):
            if (argument.alias_info and argument.alias_info.is_write) or argument.name.startswith("running_"):
                self.undo += [(tensor.data, tensor.data.clone()) for tensor in tree_leaves(value)]
        result = operation(*args, **kwargs or {})
        if operation.namespace == "aten" and not operation.is_view:
            self.operations.append((operation, args, kwargs or {}, result))
        return result

    def warm_up(self, call):
        return call()

    def capture(self, call):
        self.operations, self.undo = [], []
        Recording.captures += 1
        with torch.random.fork_rng([]), self:
            results = call()
        for tensor, before in reversed(self.undo):  # A capture computes nothing.
            tensor.copy_(before)
        return results

    @torch.no_grad()
    def replay(self):
        Recording.replays += 1
        with torch.autocast("cpu", enabled=False):
            for operation, args, kwargs, result in self.operations:
                for old, new in zip(tree_leaves(result), tree_leaves(operation(*args, **kwargs)), strict=True):
                    if old is not new:
                        old.data.copy_(new)


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    monkeypatch.setitem(capturing.GRAPHS, "cpu", Recording)
    monkeypatch.setattr(Recording, "captures", 0)
    monkeypatch.setattr(Recording, "replays", 0)
    monkeypatch.setenv("CXX", "none")  # Compiled code could not be recorded. This is also a GPU without Triton.
    compiling.say_once.cache_clear()


def both_ways(make, callbacks=list, **options):
    """Asserts that the weights are the same with graphs as without."""
    agents = [make(), make()]
    for agent, cuda_graphs in zip(agents, (True, False), strict=True):
        agent.compiles, agent.cuda_graphs = True, cuda_graphs
        plain_trainer(STEPS, callbacks=callbacks(), **options).fit(agent, TransitionsDataModule(DATA, batch_size=8))
    assert_identical(*(agent.state_dict() for agent in agents))


def small(kind, **options):
    return lambda: kind.from_data(DATA, hidden_dims=(8,), flow_steps=2, **options)


@pytest.mark.parametrize("algo", DISTINCT)
def test_a_captured_update_is_the_plain_one(algo):
    both_ways(lambda: agent_for(algo, DATA, "model.averaging=0.5", "model.critic_noise=0.1"))
    assert Recording.captures == 2 and Recording.replays == 9 + 6  # The losses' graph, and then Adam's.


class Watching(Callback):
    def __init__(self):
        self.calls, self.outputs, self.norms = [], [], []

    def on_after_backward(self, trainer, agent):
        self.norms.append(torch.cat([w.grad.flatten() for w in agent.parameters() if w.requires_grad]).norm())

    def on_before_optimizer_step(self, trainer, *_):
        self.calls.append(trainer.global_step)

    def on_train_batch_end(self, trainer, agent, outputs, *_):
        self.outputs.append(outputs)


def test_training_step_and_each_callback_run_at_every_update_of_a_command(tmp_path, monkeypatch):
    steps, watching, training_step = [], Watching(), Agent.training_step

    def counted(self, batch, batch_idx):
        steps.append(self.global_step)
        return training_step(self, batch, batch_idx)

    monkeypatch.setattr(Agent, "training_step", counted)
    given = [*QUICK, "env=custom", f"data.path={write_hdf5(tmp_path / 'log.h5', flat_log())}", "compile=true"]
    succeeds("train", *given, f"steps={STEPS}", f"run_dir={tmp_path}/plain")
    assert steps == list(range(STEPS)) and Recording.replays == 15

    monkeypatch.setattr("reform_pl.training.fitting.callbacks_of", lambda _: [watching])
    for count in (7, STEPS):
        succeeds("train", *given, f"steps={count}", f"run_dir={tmp_path}/watched")
    assert steps == 2 * watching.calls and Recording.replays > 15
    torch.testing.assert_close(watching.norms, [outputs["gradient_norm"] for outputs in watching.outputs])
    assert len({float(outputs["loss/total"]) for outputs in watching.outputs}) == STEPS  # None was overwritten.
    assert_identical(*(checkpoint_of(tmp_path / name)["state_dict"] for name in ("plain", "watched")))


def test_a_stack_is_captured_too(tmp_path):
    given = ["-m", "hydra/launcher=stacked", *QUICK, "env=custom", "seed=0,1", "compile=true", f"steps={STEPS}"]
    given += [f"data.path={write_hdf5(tmp_path / 'log.h5', flat_log())}", f"hydra.sweep.dir={tmp_path}"]
    for graphs in ("true", "false"):
        succeeds("train", *given, f"device.cuda_graphs={graphs}", f"run_dir={tmp_path}/{graphs}/${{seed}}")
    assert Recording.replays == 15
    assert_identical(*(checkpoint_of(tmp_path / name / "1")["state_dict"] for name in ("true", "false")))


def test_dropout_a_batch_norm_and_bf16_are_captured():
    both_ways(small(variants.Forgetful, averaging=0.5))
    both_ways(small(ReFORM), precision="bf16-mixed")
    assert Recording.replays == 30


def test_a_scheduler_and_a_users_optimiser_go_on_working():
    both_ways(small(BC, scheduler=lambda optimizer: torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)))
    both_ways(small(BC, scheduler=lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, STEPS + 1)))
    both_ways(small(variants.Scheduled))
    assert Recording.replays == 15 + 15 + 9


@pytest.mark.parametrize(
    "change",
    [
        lambda agent: agent.bc_flow.requires_grad_(False),
        lambda agent: setattr(agent.noise_generator, "steps", 1),
        lambda agent: setattr(agent, "options", agent.options.model_copy(update={"q_loss_coef": 10})),
    ],
)
def test_what_a_callback_changes_is_captured_anew(change):
    changing = LambdaCallback(on_train_batch_end=lambda trainer, agent, *_: trainer.global_step == 6 and change(agent))
    both_ways(small(ReFORM), lambda: [changing])
    assert Recording.captures == 2  # Of the losses. Adam had no time to warm up.


def test_so_is_what_drawing_changes():
    both_ways(small(variants.Growing))


class Masked(BC):
    def losses(self, batch, draws):
        losses = super().losses(batch, draws)
        return losses._replace(total=losses.total * batch.masks[batch.rewards > 0].sum())


@pytest.mark.parametrize(
    ("kind", "cause"), [(variants.Annealed, "Trainer's global_step"), (variants.Branching, "value"), (Masked, "index")]
)
def test_losses_that_are_no_fixed_program_are_not_captured(kind, cause, caplog):
    both_ways(small(kind))
    assert "cannot be captured" in caplog.text and cause in caplog.text
