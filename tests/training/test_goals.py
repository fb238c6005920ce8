"""task=goals from end to end, on a log with no rewards."""

import json

import meadow
import numpy as np
import onnxruntime
import pytest
import torch
from support import (
    DISTINCT,
    QUICK,
    ROOT,
    agent_for,
    assert_identical,
    checkpoint_of,
    inputs_for,
    random_transitions,
    refusal,
    result_of,
    settings_for,
    succeeds,
)

from reform_pl import Policy, SafePolicy, UserError, load_policy
from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.starting import blank_observation, description
from reform_pl.envs.simulator import Simulator
from reform_pl.evaluation.rollouts import Rollouts


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("goals") / "log.npz", **meadow.wandering())
    return ["train", "task=goals", "env=custom", f"data.path={path}", *QUICK]


@pytest.fixture(scope="module")
def run(given, tmp_path_factory):
    run = tmp_path_factory.mktemp("goals") / "run"
    sizes = ["model.hidden_dims=[32,32]", "model.batch_size=128", "model.flow_steps=10", "steps=1000"]
    rates = ["model.lr=3e-3", "model.discount=0.8", "model.tau=0.2"]
    plays = ["env.id=meadow:Meadow-v0", "eval.episodes=20", "eval.envs=1", "device.threads=1"]
    # In two dimensions the paper's boundary takes away most of a large step, and learning this fast is erratic.
    succeeds(*given, "algo=reform", "algo.boundary=fold", *sizes, *rates, *plays, f"run_dir={run}")
    return run


def test_reform_reaches_goals_that_the_log_never_set_out_for(run):
    assert result_of(run)["task"] == "goals"
    assert result_of(run)["eval"]["success"] >= 0.8
    goals = np.array([[0.8, 0.8], [-0.8, 0.8], [0.8, -0.8]]).repeat(20, 0)
    actions = load_policy(run).act(np.zeros((60, 2)), seed=0, goal=goals)
    assert np.mean(np.sign(actions) == np.sign(goals)) > 0.85


@pytest.mark.parametrize("algo", DISTINCT)
def test_every_algorithm_learns_from_the_goal_and_acts_on_it(algo):
    agent = agent_for(algo, data := random_transitions().for_goals())
    batch, draws = inputs_for(agent, data)
    agent.objective(batch._replace(observations=batch.observations.requires_grad_()), draws)[0].backward()
    assert batch.observations.grad[:, 3:].any()
    one, other = (Policy(agent).act(np.zeros((8, 3)), seed=0, goal=np.full(3, value)) for value in (-1, 1))
    assert one.shape == (8, 2) and (one != other).any()


def test_it_resumes_exactly_and_stacks(given, tmp_path):
    succeeds(*given, "steps=40", f"run_dir={tmp_path}/whole")
    for steps in (5, 40):
        succeeds(*given, f"steps={steps}", f"run_dir={tmp_path}/parts")
    succeeds(*given, "steps=40", "-m", "hydra/launcher=stacked", "seed=0,1", f"run_dir={tmp_path}/${{seed}}")
    whole, parts, stacked = (checkpoint_of(tmp_path / name)["state_dict"] for name in ("whole", "parts", "0"))
    assert_identical(whole, parts)
    torch.testing.assert_close(whole, stacked, rtol=1e-2, atol=1e-3)


def test_a_goal_is_never_missing_or_ignored(run):
    with pytest.raises(UserError, match="needs a goal"):
        load_policy(run).act([0, 0])
    with pytest.raises(UserError, match="The goal has shape"):
        load_policy(run).act([0, 0], goal=[1])
    with pytest.raises(UserError, match="3 goals for 2"):
        load_policy(run).act(np.zeros((2, 2)), goal=np.zeros((3, 2)))
    with pytest.raises(UserError, match="would ignore the goal"):
        Policy(agent_for("bc", random_transitions())).act([0, 0, 0], goal=[0, 0, 0])


def test_an_export_takes_the_goal(run, tmp_path):
    policy, (observations, goals) = load_policy(run), np.float32(np.random.default_rng(0).uniform(-1, 1, (2, 5, 2)))
    inputs = {"observation": observations, "noise": policy.draw_noise(5, 0), "goal": goals}
    expected = policy.act(observations, noise=inputs["noise"], goal=goals)
    for kind in ("onnx", "pt2"):
        succeeds("export", f"run={run}", f"out={tmp_path}/policy.{kind}")
    np.testing.assert_allclose(
        onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)[0], expected, atol=1e-4
    )
    program = torch.export.load(tmp_path / "policy.pt2").module()
    np.testing.assert_allclose(program(*map(torch.tensor, inputs.values())), expected, atol=1e-4)
    assert "cannot give a policy its goal" in refusal("export", f"run={run}", "format=lerobot")


def test_the_server_takes_the_goal_and_checks_it(run):
    safe = SafePolicy(load_policy(run))
    session, here = Session(safe, 0, 5, None), {"observation": np.zeros(2)}
    assert session.answer(blank_observation(description(safe)))["actions"].shape == (1, 2)
    assert np.mean([session.answer(here | {"goal": np.full(2, -0.8)})["actions"] for _ in range(10)]) < -0.3
    with pytest.raises(UserError, match="needs a goal"):
        session.answer(dict(here))
    with pytest.raises(UserError, match=r"The goal's .* is 800"):
        session.answer(here | {"goal": np.array([800, 0])})


def test_it_is_audited_and_reported_but_not_ranked(run, tmp_path):
    succeeds("evaluate", f"run={run}", "episodes=0", "audit=true")
    audit = json.loads((run / "evaluation-seed0.json").read_text())["audit"]
    assert audit["possible_returns"] == pytest.approx([-5, 0]) and -5 < audit["q_mean"] < 0
    succeeds("report", f"runs={run}", f"out={tmp_path}/report", "metric=success")
    assert any(",goals," in path.read_text() for path in (tmp_path / "report").glob("*.csv"))
    assert "task=goals" in refusal("evaluate", f"run={run}", "episodes=0", "fqe=true")
    assert "task=goals" in refusal("compare", f"runs={run}", f"out={tmp_path}/compared")


def test_a_goal_that_is_a_dict_is_put_in_the_logs_order():
    sees = {"vectors": ["x", "y"], "cameras": [], "size": [0, 0]}
    plain, named = (
        Simulator("gymnasium", "meadow:Meadow-v0", goals=1, **more).make().reset(seed=3)[0]
        for more in ({}, {"options": {"named": True}, "sees": sees})
    )
    assert plain.tolist() == named.tolist() and (plain[:2] * plain[2:] < 0).all()


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("data.reward=end", "would be ignored"),
        ("env.id=Pendulum-v1", 'info["goal"]'),
        ("env.id=meadow:Meadow-v0 online.steps=10", "online.steps does not work"),
        ("env=pusht", "sets no goals"),
        ("env=ogbench env.id=scene-play-singletask-v0", "contradicts"),
        ("task=goal", "'goals'"),
    ],
)
def test_mistakes(overrides, cause, given, tmp_path):
    assert cause in refusal(*given, *overrides.split(), f"run_dir={tmp_path}/run")


def test_a_goal_conditioned_id_is_not_taken_for_task_1():
    settings = settings_for("env=ogbench", "env.id=cube-triple-play-v0")
    assert (settings.task, settings.run_dir.parts[1]) == ("goals", "cube-triple-play-goals")
    assert settings_for("env=ogbench", "env.id=cube-triple-play-v0", "task=1").task == 1


def test_ogbenchs_five_goals_come_in_turn(cube_file, tmp_path):
    plays = ["eval.episodes=5", "eval.envs=1", "env.horizon=2"]
    succeeds("train", *QUICK, "task=goals", f"data.path={cube_file}", *plays, f"run_dir={tmp_path}")
    assert result_of(tmp_path)["eval"]["success_by_goal"] == [0] * 5
    rollouts = Rollouts(Simulator("ogbench", "cube-single-v0", horizon=1, goals=5), 6, envs=1)
    starts = np.array([episode.start for episode in rollouts.play(load_policy(tmp_path), seed=0)])
    infos = rollouts.pool.envs.get_attr("task_infos")[0]
    wanted = np.array([infos[number % 5]["goal_xyzs"][0] for number in range(6)])
    np.testing.assert_allclose(starts[:, 28 + 19 : 28 + 22] / 10 + [0.425, 0, 0], wanted, atol=2e-3)


@pytest.mark.parametrize("size", [1e10, 1e30, 3e38])
def test_any_finite_goal_gets_a_finite_action(run, size):
    for policy in (load_policy(run), load_policy(ROOT / "tests" / "stored" / "v2-goals" / "goals.ckpt")):
        (entries,) = policy.agent.preprocessor.observation_shape
        assert np.isfinite(policy.act(np.zeros(entries), goal=size * (-1.0) ** np.arange(entries))).all()
