"""The options that every algorithm shares."""

import copy
import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import LambdaCallback
from support import (
    QUICK,
    ROOT,
    agent_for,
    assert_identical,
    checkpoint_of,
    flat_log,
    plain_trainer,
    random_transitions,
    refusal,
    result_of,
    succeeds,
    write_hdf5,
)

from reform_pl import Policy, TransitionsDataModule, UserError, load_policy, load_transitions
from reform_pl.agents import BC, IFQL
from reform_pl.agents.losses import quantile
from reform_pl.data.automatic import action_correlation, choose_steps
from reform_pl.data.batch import BatchSpec
from reform_pl.data.returns import logged_returns
from reform_pl.data.sampling import Sampler
from reform_pl.models import Flow, aggregate

DATA = random_transitions()
WITH_CRITICS = ["reform", "reform-mlp", "reform-gaussian", "reform-nodistill", "fql", "dsrl", "laser", "qc"]
STORED = ROOT / "tests" / "stored" / "v1"


def fit(agent, steps, **options):
    plain_trainer(steps, **options).fit(agent, TransitionsDataModule(DATA, batch_size=8))
    return agent


def test_critics_have_their_own_width_and_rate():
    agent = agent_for("ifql", DATA, "model.critic_dims=[5]", "model.critic_lr=0.5", "algo.critics=3")
    before = copy.deepcopy(agent.state_dict())
    moved = {name: (weight - before[name]).abs().max() for name, weight in fit(agent, 1).state_dict().items()}
    assert agent.critic.twins.layers[0].weight.shape == (3, 5, 5)
    # Adam's first step is as long as its rate.
    rates = [moved[f"{name}.layers.0.weight"] for name in ("critic.twins", "value", "bc_flow.field")]
    assert rates == pytest.approx([0.5, 0.5, 1e-3], rel=1e-3)


def test_pessimism_takes_a_share_of_the_deviation_off():
    values = torch.tensor([[1.0], [3.0], [3.0], [9.0]])
    assert aggregate(values, "mean", 0.5).item() == pytest.approx(4 - 0.5 * 3)


@pytest.mark.parametrize("count", [1, 2, 12, 256])
def test_quantile(count):
    values = torch.randn(count, generator=torch.Generator().manual_seed(count))
    torch.testing.assert_close(quantile(values, 0.9), torch.quantile(values, 0.9))


def test_it_acts_with_the_average_of_its_weights_and_trains_as_without():
    agent, seen = agent_for("bc", DATA, "model.averaging=1"), []
    watch = LambdaCallback(on_train_batch_end=lambda *_: seen.append(copy.deepcopy(agent.bc_flow.state_dict())))
    fit(agent, 4, callbacks=[watch])
    plain = fit(agent_for("bc", DATA), 4)
    assert_identical(agent.bc_flow.state_dict(), plain.bc_flow.state_dict())

    plain.bc_flow.load_state_dict({name: torch.stack([step[name] for step in seen]).mean(0) for name in seen[0]})
    np.testing.assert_allclose(*(Policy(one).act(DATA.observations, seed=0) for one in (agent, plain)), atol=1e-5)


@pytest.mark.parametrize("algo", WITH_CRITICS)
def test_the_best_of_several_samples_under_the_critics_mean(algo):
    agent, observations = agent_for(algo, DATA, "algo.candidates=6"), torch.as_tensor(DATA.observations[:5])
    noise = agent.draw_noise(5, torch.Generator().manual_seed(0))
    for observation, candidates, action in zip(observations, noise, agent.act(observations, noise), strict=True):
        repeated = observation.expand(6, -1)
        actions = agent.act(repeated, candidates)
        torch.testing.assert_close(action, actions[agent.critic(repeated, actions).mean(0).argmax()])


@pytest.mark.parametrize("algo", ["reform", "fql", "dsrl", "laser", "ifql"])
def test_candidates_leave_training_alone(algo):
    plain, other = (fit(agent_for(algo, DATA, *more), 2) for more in ([], ["algo.candidates=3"]))
    assert_identical(plain.state_dict(), other.state_dict())


def test_a_stored_run_acts_and_exports_with_candidates(tmp_path):
    policy = load_policy(STORED / "reform.ckpt", candidates=4)
    noise = policy.draw_noise(len(DATA), seed=0)
    succeeds("export", f"run={STORED}/reform.ckpt", "candidates=4", f"out={tmp_path}/policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    (actions,) = session.run(None, {"observation": DATA.observations, "noise": noise})
    np.testing.assert_allclose(actions, policy.act(DATA.observations, noise=noise), atol=1e-4)
    assert json.loads(session.get_modelmeta().custom_metadata_map["reform_pl"])["noise"]["shape"] == [4, 2]

    succeeds("evaluate", f"run={STORED}/run", "candidates=4", "episodes=1", f"out={tmp_path}")
    assert json.loads((tmp_path / "evaluation-seed0-best-of-4.json").read_text())["candidates"] == 4
    assert "needs a critic" in refusal("export", f"run={STORED}/bc.ckpt", "candidates=4", f"out={tmp_path}")
    with pytest.raises(UserError, match="candidates=0"):
        load_policy(STORED / "reform.ckpt", candidates=0)


def test_logged_returns_against_a_direct_loop():
    data = random_transitions(episodes=3, length=21)
    data.masks[[4, 41]] = 0
    expected, later = [], 0.0
    for row in reversed(range(len(data))):
        later = data.rewards.mean() / 0.1 if data.episode_ends[row] else later
        expected.insert(0, later := data.rewards[row] + 0.9 * data.masks[row] * later)
    np.testing.assert_allclose(logged_returns(data, 0.9), expected, atol=1e-5)


@pytest.mark.parametrize("chunk", [1, 3])
def test_standardised_values_have_the_same_targets_in_the_datas_units(chunk):
    data = replace(DATA, rewards=1000 * DATA.rewards - 5000, masks=np.float32(np.arange(len(DATA)) % 7 > 0))
    preprocessor = IFQL.from_data(
        data, hidden_dims=(4,), discount=0.9, chunk=chunk, standardize_values=True
    ).preprocessor
    batch, value = (
        Sampler(data, torch.device("cpu"), BatchSpec(chunk, 0.9)).gather(torch.arange(len(data))),
        torch.tensor(2.0),
    )
    onward = 0.9 * batch.masks
    target = preprocessor.decode_values(preprocessor.encode_batch(batch).rewards + onward * value)
    torch.testing.assert_close(target, batch.rewards + onward * preprocessor.decode_values(value), rtol=1e-5, atol=0.1)
    assert np.ptp(logged_returns(data, 0.9)) / preprocessor.reward_scale.item() == pytest.approx(20)


def test_critic_noise_reaches_the_critics_alone():
    agent = agent_for("reform", DATA, "model.critic_noise=0.5", "algo.expectile=0.7")
    batch, draws = Sampler(DATA, torch.device("cpu")).gather(torch.arange(8)), agent.draw(8, torch.Generator())
    noisy = agent.losses(batch, draws).terms
    clean = agent.losses(batch, draws | {"critic_noise": 0 * draws["critic_noise"]}).terms
    assert {name for name in noisy if noisy[name] != clean[name]} == {"critic", "value"}


def test_observation_noise_is_added_in_training_alone(monkeypatch):
    agent, seen = agent_for("bc", DATA, "model.observation_noise=0.25"), []
    losses = agent.losses
    monkeypatch.setattr(agent, "losses", lambda batch, draws: seen.append(batch.observations) or losses(batch, draws))
    batch = Sampler(DATA, torch.device("cpu")).gather(torch.arange(len(DATA)).repeat(20))
    plain_trainer(1).fit(agent, iter([batch]))
    agent.validation_losses(batch, 0, 1)
    assert_identical(seen[1], agent.preprocessor.encode_observations(batch.observations))
    assert (seen[0] - seen[1]).std() == pytest.approx(0.25, rel=0.05)


def test_a_flow_that_predicts_its_end_arrives_there_with_no_loss():
    flow, end = Flow((1,), 2, (4,), 5, predicts_end=True), torch.tensor([0.3, -0.6])
    flow.field.layers[-1].weight.data.zero_()
    flow.field.layers[-1].bias.data.copy_(end)
    observations, start, time = torch.randn(9, 1), torch.randn(9, 2), torch.linspace(0, 1, 9)[:, None]
    torch.testing.assert_close(flow.actions(observations, start), end.expand(9, 2))
    assert flow.matching_loss(observations, start, end.expand(9, 2), time) < 1e-10


def drifting_log(memory, rows=4000):
    """Actions whose correlation from one step to the next is `memory`, beside one that never varies."""
    log = flat_log(rows, 3, 2)
    for row in range(1, rows):
        log["actions"][row] += memory * log["actions"][row - 1]
    log["actions"][:, 1] = 0.5
    return log


@pytest.mark.parametrize(("memory", "chunk"), [(0.9, 5), (0.5, 1)])
def test_the_chunk_is_chosen_printed_stored_and_kept(memory, chunk, tmp_path):
    data = load_transitions(drifting_log(memory))
    assert action_correlation(data) == pytest.approx(memory, abs=0.03)
    assert BC.from_data(data, hidden_dims=(4,), chunk="auto").options.chunk == chunk

    log = write_hdf5(tmp_path / "log.h5", drifting_log(memory))
    arguments = ["train", *QUICK, "env=custom", f"data.path={log}", f"run_dir={tmp_path}", "algo.chunk=auto"]
    assert f"algo.chunk={chunk}" in succeeds(*arguments).out
    succeeds(*arguments, "steps=6")
    assert "already finished" in succeeds(*arguments, "steps=6", f"algo.chunk={chunk}").out
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["algo"]["chunk"] == chunk
    assert (
        result_of(tmp_path)["settings"]["algo.chunk"] == checkpoint_of(tmp_path)["hyper_parameters"]["chunk"] == chunk
    )


def test_a_short_log_gets_fewer_updates():
    assert [choose_steps(size) for size in (100, 20_000, 50_000, 200_000)] == [6000, 6000, 15_000, 26_000]


def test_automatic_steps_extend_a_run_and_never_shorten_one(tmp_path, monkeypatch):
    monkeypatch.setattr("reform_pl.data.automatic._FEWEST_STEPS", 1)
    log = write_hdf5(tmp_path / "log.h5", drifting_log(0.9, 20))
    arguments = ["train", *QUICK, "env=custom", f"data.path={log}", f"run_dir={tmp_path}/run"]
    for asked, made in [(2, 2), ("auto", 6), (9, 9), ("auto", 9)]:
        said = succeeds(*arguments, f"steps={asked}").out
        assert result_of(tmp_path / "run")["steps"] == checkpoint_of(tmp_path / "run")["global_step"] == made
    assert "already finished" in said


@pytest.mark.parametrize("algo", ["ifql", "reform", "laser", "qc", "bc"])
def test_the_cpu_recipe_extends_exactly_and_is_judged_and_exported(algo, tmp_path):
    log = write_hdf5(tmp_path / "log.h5", drifting_log(0.9, 200))
    tiny = [key for key in QUICK if key != "model=small"] + ["model.critic_dims=[8]", "model.generator_dims=[8]"]
    arguments = ["train", "experiment=cpu", f"algo={algo}", *tiny, "env=custom", f"data.path={log}"]
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        succeeds(*arguments, f"run_dir={tmp_path / folder}", f"steps={steps}")
    assert_identical(*(checkpoint_of(tmp_path / folder)["state_dict"] for folder in ("whole", "parts")))
    succeeds("evaluate", f"run={tmp_path}/whole", "audit=true")
    succeeds("export", f"run={tmp_path}/whole", "format=pt2")
