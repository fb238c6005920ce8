import copy

import numpy as np
import pytest
import torch
from support import assert_identical, plain_trainer, random_transitions
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.compilers import nop

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy
from reform_pl.agents import BC, Agent, ReFORM, compiling

SMALL = {"hidden_dims": (8, 8), "flow_steps": 2, "compile": False}


def test_weights_depend_on_the_seed_alone():
    torch.manual_seed(1)
    outer = torch.get_rng_state()
    first = ReFORM((3,), 2, seed=0, **SMALL).state_dict()
    assert torch.equal(torch.get_rng_state(), outer)
    torch.manual_seed(2)
    assert_identical(ReFORM((3,), 2, seed=0, **SMALL).state_dict(), first)
    key = "one_step.layers.0.weight"
    assert not torch.equal(ReFORM((3,), 2, seed=1, **SMALL).state_dict()[key], first[key])


def test_initial_weights_are_xavier_and_the_target_is_a_copy():
    agent = ReFORM((40,), 5, hidden_dims=(256, 128))
    layer = agent.critic.twins.layers[1]
    assert layer.weight.std().item() == pytest.approx((2 / (256 + 128)) ** 0.5, rel=0.02)
    assert not layer.bias.any()
    assert not torch.equal(layer.weight[0], layer.weight[1])
    assert_identical(agent.target_critic.state_dict(), agent.critic.state_dict())


@pytest.mark.parametrize("reward", [torch.nan, torch.inf, 1e30])
def test_a_non_finite_gradient_never_reaches_the_weights(reward):
    data = random_transitions()
    good = next(iter(TransitionsDataModule(data, batch_size=8).train_dataloader()))
    bad = good._replace(rewards=torch.full((8,), reward))
    agent = ReFORM.from_data(data, **SMALL)
    before = copy.deepcopy(dict(agent.named_parameters()))

    plain_trainer(2).fit(agent, iter([bad, bad]))
    assert_identical(dict(agent.named_parameters()), before)
    assert agent.skipped_in_a_row == 2

    plain_trainer(2).fit(agent, iter([bad, good]))
    assert agent.skipped_in_a_row == 0
    assert all(p.isfinite().all() for p in agent.parameters())


@pytest.fixture
def torchs_adam(monkeypatch):
    """The kernel's rounds otherwise, and has tests of its own."""
    monkeypatch.setattr("reform_pl.agents.optimizer.FlatAdam.use_kernel", lambda _: None)


def test_without_a_compiler_it_says_so_once_and_trains_eagerly(torchs_adam, monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    compiling._say_once.cache_clear()
    data = random_transitions()
    agents = [ReFORM.from_data(data, **SMALL | {"compile": compile}) for compile in (True, True, False)]
    for agent in agents:
        plain_trainer(3).fit(agent, TransitionsDataModule(data, batch_size=8))
    assert caplog.text.count("No C++ compiler") == 1
    assert_identical(agents[0].state_dict(), agents[2].state_dict())


@pytest.mark.parametrize(("failing", "in_two"), [("fw_compiler", False), ("fw_compiler", True), ("bw_compiler", True)])
def test_a_pass_that_cannot_be_compiled_falls_back_to_eager(failing, in_two, torchs_adam, monkeypatch, caplog):
    monkeypatch.setattr("reform_pl.agents.base.watches_backward", lambda _: in_two)

    def fail(graph, inputs):
        raise RuntimeError("no code for this")

    backend = aot_autograd(**{"fw_compiler": nop, "bw_compiler": nop, failing: fail})
    monkeypatch.setattr(
        torch, "compile", lambda function, compile=torch.compile, **_: compile(function, backend=backend)
    )
    compiling._say_once.cache_clear()
    data = random_transitions()
    agents = [BC.from_data(data, **SMALL | {"compile": compile}) for compile in (True, False)]
    for agent in agents:
        plain_trainer(3).fit(agent, TransitionsDataModule(data, batch_size=8))
    assert caplog.text.count("Compiling failed") == 1
    assert_identical(agents[0].state_dict(), agents[1].state_dict())


def test_nothing_is_compiled_for_an_apple_gpu(monkeypatch):
    monkeypatch.setattr(BC, "device", torch.device("mps"))
    monkeypatch.setattr("reform_pl.agents.base.StepStream", lambda *_: None)
    agent = BC((3,), 2, **SMALL | {"compile": True})
    agent.trainer = plain_trainer(1)
    agent.on_train_start()
    assert agent._objective == agent.objective


def test_a_plain_trainer_validates_saves_and_reloads(tmp_path):
    train, validation = random_transitions().split(0.25)
    agent = ReFORM.from_data(train, standardize_observations=True, **SMALL)
    trainer = plain_trainer(4, val_check_interval=2)
    trainer.fit(agent, TransitionsDataModule(train, validation, batch_size=8))
    trainer.save_checkpoint(tmp_path / "agent.ckpt")

    assert trainer.global_step == 4
    assert trainer.callback_metrics["validation/bc_flow"] > 0
    policy = load_policy(tmp_path / "agent.ckpt")
    np.testing.assert_allclose(policy.agent.preprocessor.observation_mean, train.observations.mean(0), rtol=1e-5)
    np.testing.assert_allclose(policy.agent.preprocessor.observation_scale, train.observations.std(0), rtol=1e-5)
    np.testing.assert_array_equal(policy.act(train.observations, seed=1), Policy(agent).act(train.observations, seed=1))
    assert_identical(ReFORM.load_from_checkpoint(tmp_path / "agent.ckpt").state_dict(), agent.state_dict())


def test_a_checkpoint_cannot_name_code_to_import():
    with pytest.raises(UserError, match="Import the module"):
        Agent.from_checkpoint({"agent": "elsewhere.Agent"})


def test_a_bad_option_is_named():
    with pytest.raises(UserError, match="lr=-1 is not allowed"):
        ReFORM((3,), 2, lr=-1)
    with pytest.raises(UserError, match="learning_rate is not a setting"):
        ReFORM((3,), 2, learning_rate=1)
