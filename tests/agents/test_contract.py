"""What every algorithm must do."""

import numpy as np
import pytest
import torch
from support import DISTINCT, agent_for, assert_identical, inputs_for, plain_trainer, random_transitions

from reform_pl import Policy, TransitionsDataModule, load_policy

DATA = random_transitions()


def fit(algo, steps, checkpoint=None):
    agent, trainer = agent_for(algo, DATA), plain_trainer(steps)
    trainer.fit(agent, TransitionsDataModule(DATA, batch_size=8), ckpt_path=checkpoint)
    return agent, trainer


@pytest.mark.parametrize("algo", DISTINCT)
def test_it_trains_resumes_reloads_and_acts(algo, tmp_path):
    agent, _ = fit(algo, 6)
    initial = dict(agent_for(algo, DATA).named_parameters())
    assert [name for name, weight in agent.named_parameters() if torch.equal(weight, initial[name])] == []

    fit(algo, 3)[1].save_checkpoint(tmp_path / "half.ckpt")
    resumed, trainer = fit(algo, 6, tmp_path / "half.ckpt")
    assert_identical(resumed.state_dict(), agent.state_dict())

    trainer.save_checkpoint(tmp_path / "whole.ckpt")
    policy, observations = load_policy(tmp_path / "whole.ckpt"), 30 * DATA.observations
    noise = policy.draw_noise(len(DATA), seed=0)
    actions = policy.act(observations, noise=noise)
    assert actions.shape == (len(DATA), 2)
    assert np.abs(actions).max() <= 1
    np.testing.assert_array_equal(actions, Policy(agent).act(observations, seed=0))
    np.testing.assert_allclose(policy.act(observations[5], noise=noise[5]), actions[5], atol=1e-4)


@pytest.mark.parametrize("algo", DISTINCT)
def test_its_losses_compile_as_one_graph(algo):
    agent = agent_for(algo, DATA)
    batch, draws = inputs_for(agent, DATA)
    torch.compiler.reset()
    # Graph breaks arise while tracing. Code generation is slow, and test_reference.py covers it.
    compiled = torch.compile(agent.objective, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(batch, draws), agent.objective(batch, draws))
