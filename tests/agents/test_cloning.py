"""`model.bc_steps`, and the bound on how far ReFORM moves the noise of the flow that it fits."""

from dataclasses import replace

import numpy as np
import pytest
import shelf
import torch
from support import (
    QUICK,
    agent_for,
    assert_identical,
    checkpoint_of,
    plain_trainer,
    random_transitions,
    refusal,
    succeeds,
)

from reform_pl import Policy, TransitionsDataModule

STAGED = [*QUICK, "env=custom", "model.bc_steps=100", "model.averaging=0.5", "model.contact_features=true"]


def flow_of(run):
    return {name: one for name, one in checkpoint_of(run)["state_dict"].items() if name.startswith("bc_flow.")}


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("log.npz", **shelf.play(6, 200))
    return ["train", *STAGED, "data.path=log.npz", "model.standardize_actions=true"]


@pytest.mark.parametrize("algo", ["reform", "ifql", "fql", "qam"])
def test_the_flow_is_learned_before_the_first_update_and_then_stays(algo):
    data = random_transitions()
    data = replace(data, actions=np.tanh(data.observations[:, :2] - 3))
    options = ["model.bc_steps=300", "model.lr=0.02", "model.hidden_dims=[32]", "model.flow_predicts=velocity"]
    agent = agent_for(algo, data, *options)
    agent.cloning.fit(data, None, 0, torch.device("cpu"))
    before = {name: weight.clone() for name, weight in agent.state_dict().items()}
    plain_trainer(3).fit(agent, TransitionsDataModule(data, batch_size=8))
    changed = {name.partition(".")[0] for name, weight in agent.state_dict().items() if not weight.equal(before[name])}
    assert "critic" in changed and "bc_flow" not in changed
    observations = agent.preprocessor.encode_observations(torch.tensor(data.observations))
    cloned = agent.bc_flow.actions(observations, torch.zeros(len(data), 2))
    assert (cloned - torch.tensor(data.actions)).abs().mean() < 0.2


def test_a_run_resumes_exactly_and_stacks(train, tmp_path):
    for name, steps in (("whole", 6), ("parts", 3), ("parts", 6)):
        succeeds(*train, f"steps={steps}", f"run_dir={name}")
    whole = checkpoint_of(tmp_path / "whole")["state_dict"]
    assert_identical(checkpoint_of(tmp_path / "parts")["state_dict"], whole)
    told = succeeds(*train, "-m", "hydra/launcher=stacked", "seed=0,1", "steps=6", "run_dir=stack/${seed}").err
    assert "Training 2 runs" in told and "cannot be used" not in told
    torch.testing.assert_close(checkpoint_of(tmp_path / "stack/0")["state_dict"], whole, rtol=1e-3, atol=2e-5)


def test_init_reuses_the_flow_for_another_reward_and_goes_on_with_another_log(train, tmp_path):
    succeeds(*train, "run_dir=first")
    log = dict(np.load("log.npz"))
    np.savez("other-task.npz", **log | {"rewards": -log["rewards"]})
    np.savez("longer.npz", **shelf.play(8, 200))
    assert "Cloning" not in succeeds(*train, "init=first", "data.path=other-task.npz", "run_dir=task").err
    assert_identical(flow_of(tmp_path / "task"), flow_of(tmp_path / "first"))
    assert "Cloning" in succeeds(*train, "init=first", "data.path=longer.npz", "run_dir=more").err
    contacts = [checkpoint_of(tmp_path / run)["hyper_parameters"]["dataset"]["contacts"] for run in ("first", "more")]
    assert contacts[0] == contacts[1] and contacts[0]["gaps"]


@pytest.mark.parametrize("algo", ["algo=bc", "algo=rebrac algo.alpha_actor=1"])
def test_it_is_refused_where_nothing_builds_on_a_flow(algo, train):
    assert "model.bc_steps is for" in refusal(*train, *algo.split())


def test_the_noise_moves_no_further_than_its_bound_and_stays_in_the_ball():
    data = random_transitions(action_dim=6)
    free, bounded = (agent_for("reform", data, f"algo.max_shift={most}") for most in ("null", 0.5))
    observations, noise = torch.tensor(data.observations), torch.tensor(Policy(free).draw_noise(len(data), 0))
    far, near = (agent.steer(observations, noise)[0] for agent in (free, bounded))
    distances = (far - noise).norm(dim=-1, keepdim=True)
    assert distances.max() > 0.5
    torch.testing.assert_close(near - noise, (far - noise) * (0.5 / distances).clamp_max(1))
    assert near.norm(dim=-1).max() <= bounded.radius
