import copy

import numpy as np
import pytest
import torch
from lightning import seed_everything
from lightning.pytorch.callbacks import LambdaCallback
from support import assert_identical, plain_trainer, random_transitions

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

    (trainer := plain_trainer(2)).fit(agent, iter([bad, bad]))
    assert_identical(dict(agent.named_parameters()), before)
    assert trainer.optimizers[0].skipped_in_a_row == 2

    (trainer := plain_trainer(2)).fit(agent, iter([bad, good]))
    assert trainer.optimizers[0].skipped_in_a_row == 0
    assert all(p.isfinite().all() for p in agent.parameters())


def test_without_a_compiler_it_says_so_once_and_trains_eagerly(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    compiling.say_once.cache_clear()
    data = random_transitions()
    agents = [ReFORM.from_data(data, **SMALL | {"compile": compile}) for compile in (True, True, False)]
    for agent in agents:
        plain_trainer(3).fit(agent, TransitionsDataModule(data, batch_size=8))
    assert caplog.text.count("No C++ compiler") == 1
    assert_identical(agents[0].state_dict(), agents[2].state_dict())


class Branching(BC):
    def losses(self, batch, draws):
        return super().losses(batch if batch.actions.sum() > 0 else batch._replace(actions=-batch.actions), draws)


def test_losses_that_cannot_be_compiled_fall_back_to_eager(monkeypatch, caplog):
    monkeypatch.setattr("reform_pl.agents.optimizer.unguarded", lambda adam, *_: adam)  # It would round otherwise.
    compiling.say_once.cache_clear()
    data = random_transitions()
    agents = [Branching.from_data(data, **SMALL | {"compile": compile}) for compile in (True, False)]
    for agent in agents:
        plain_trainer(3).fit(agent, TransitionsDataModule(data, batch_size=8))
    assert caplog.text.count("Compiling failed") == 1
    assert_identical(agents[0].state_dict(), agents[1].state_dict())


def test_each_compiled_update_goes_through_lightnings_hooks_and_resumes_exactly(tmp_path):
    data, norms, logged = random_transitions(), [], []
    watch = LambdaCallback(
        on_after_backward=lambda _, agent: norms.append(
            torch.cat([w.grad.flatten() for w in agent.parameters()]).norm()
        ),
        on_train_batch_end=lambda _, __, outputs, *___: logged.append(outputs["gradient_norm"]),
    )

    def fit(steps, checkpoint=None, **options):
        agent, trainer = BC.from_data(data, hidden_dims=(32, 32)), plain_trainer(steps, **options)
        trainer.fit(agent, TransitionsDataModule(data, batch_size=8), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return agent.state_dict()

    whole = fit(35, callbacks=[watch])
    assert len(norms) == 35
    torch.testing.assert_close(norms, logged)
    fit(17)
    assert_identical(fit(35, tmp_path / "17.ckpt"), whole)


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


def test_seed_everything_decides_weights_and_batches_unless_a_seed_is_given(monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # So that both are put back.
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    data = random_transitions()

    def trained(everything, agent=None, batches=None):
        seed_everything(everything, verbose=False)
        agent = BC.from_data(data, hidden_dims=(4,), compile=False, **({} if agent is None else {"seed": agent}))
        plain_trainer(2).fit(agent, TransitionsDataModule(data, batch_size=4, seed=batches))
        return torch.nn.utils.parameters_to_vector(agent.parameters())

    assert trained(1).equal(trained(1)) and trained(1).equal(trained(2, agent=1, batches=1))
    assert trained(1).equal(trained(2, agent=1))
    assert not trained(1).equal(trained(2)) and not trained(1).equal(trained(1, batches=2))


def test_a_network_that_is_frozen_in_training_stays_still():
    data, kept = random_transitions(), {}
    agent = ReFORM.from_data(data, hidden_dims=(4,), flow_steps=2, compile=False)

    def freeze(trainer, *_):
        agent.bc_flow.requires_grad_(not 3 <= trainer.global_step < 6)
        kept[trainer.global_step] = [copy.deepcopy(one.state_dict()) for one in (agent.bc_flow, agent.critic)]

    plain_trainer(8, callbacks=LambdaCallback(on_train_batch_start=freeze)).fit(agent, TransitionsDataModule(data))
    assert_identical(kept[3][0], kept[6][0])
    for before, after in ((kept[3][1], kept[6][1]), (kept[6][0], kept[7][0])):
        assert not any(before[name].equal(after[name]) for name in before if "weight" in name)
