"""experiment=plan from end to end, on a task of four events that the log never sets out to do."""

import json

import numpy as np
import onnxruntime
import pytest
import shelf
import torch
from support import assert_identical, checkpoint_of, refusal, result_of, succeeds
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from reform_pl import load_policy
from reform_pl.agents.plan.skill import Skill

BRIEF = ["model.hidden_dims=[8]", "algo.skill_steps=150", "algo.model_steps=50", "steps=4", "eval.episodes=0"]


@pytest.fixture(autouse=True, scope="module")
def in_one_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("reform_pl.envs.simulator.Simulator.can_share_a_process", True)
        yield


def arguments_for(folder, log):
    np.savez(folder / "log.npz", **log)
    return ["train", "experiment=plan", "env=custom", f"data.path={folder}/log.npz", "algo.chunk=1"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    arguments = arguments_for(folder, shelf.play())
    arguments += ["env.id=shelf:Shelf-v0", "model.hidden_dims=[64,64,64]", "steps=300", "eval.episodes=8"]
    said = succeeds(*arguments, "algo.skill_steps=5000", "algo.model_steps=400", f"run_dir={folder}/run")
    return folder / "run", arguments, said.out + said.err


def tags(folder):
    found = EventAccumulator(str(folder)).Reload().Tags()
    return {*found["scalars"], *found["images"]}


def test_it_unlocks_moves_both_boxes_and_locks_again(trained):
    run, _, said = trained
    assert result_of(run)["eval"]["success"] >= 0.75
    assert "'algo.parts=[[2],[3],[4]]'" in said
    assert "algo.parts" in result_of(run)["automatic"]


def test_it_unlocks_before_it_reaches_for_the_locked_box(trained):
    agent = load_policy(trained[0]).agent
    states = torch.tensor([[0, 0, -0.5, 0.15, 1], [0, 0, -0.5, 0.15, 0], [0, 0, -0.5, 0.4, 0]])
    assert agent.choose(agent.preprocessor.encode_observations(states))[0].part.argmax(1).tolist() == [2, 1, 2]


def test_it_says_when_the_reward_is_at_its_best_and_then_holds_still(trained):
    env, policy = shelf.Shelf(), load_policy(trained[0])
    observation = env.reset(seed=0)[0]
    for _ in range(200):
        observation, reward, *_ = env.step(policy.act(observation))
        if policy.is_done(observation):
            break
    assert reward == 0
    later = [env.step(policy.act(env.state))[0] for _ in range(20)][-1]
    assert later[[0, 2, 3, 4]] == pytest.approx(observation[[0, 2, 3, 4]], abs=1e-6)
    assert not policy.is_done([[0, 0, -0.38, 0.4, 1], [0, 0, -0.5, 0.52, 1], [0, 0, -0.5, 0.4, 0]]).any()
    assert not policy.is_done([observation[2], 1, *observation[2:]])  # It is in place, but still in the hand.


def test_with_a_smooth_reward_it_is_done_only_near_the_best_world(tmp_path):
    log = shelf.play(8)
    log["rewards"] = -np.square(log["observations"][:, 1:, 2] + 0.5)
    succeeds(*arguments_for(tmp_path, log), *BRIEF, "steps=400", "algo.parts=[[2]]", f"run_dir={tmp_path}/run")
    lefts = np.linspace(-0.9, -0.1, 81)
    done = lefts[load_policy(tmp_path / "run").is_done([[0, 0, left, 0.4, 1] for left in lefts])]
    assert len(done) > 2 and abs(done + 0.5).max() < 0.07


def test_the_plan_and_the_held_out_errors_can_be_seen(trained):
    run = trained[0]
    assert "eval/plan" in tags(run)
    assert "skill/held_out_error" in tags(run / "stages" / "skill")
    assert "model/held_out_error" in tags(run / "stages" / "model")
    succeeds("evaluate", f"run={run}", "episodes=1", "audit=true", "plugin=shelf")
    assert (run / "evaluation-seed0-plan.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((run / "evaluation-seed0.json").read_text())["audit"]["held_out"]


def test_it_exports(trained, tmp_path):
    policy, observations = load_policy(trained[0]), shelf.play(1, 100)["observations"][0]
    noise = policy.draw_noise(len(observations))
    expected = policy.act(observations, noise=noise)
    for kind in ("onnx", "pt2"):
        succeeds("export", f"run={trained[0]}", f"out={tmp_path}/policy.{kind}")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    np.testing.assert_allclose(session.run(None, {"observation": observations, "noise": noise})[0], expected, atol=1e-4)
    program = torch.export.load(tmp_path / "policy.pt2").module()
    np.testing.assert_allclose(program(torch.tensor(observations), torch.tensor(noise)), expected, atol=1e-4)


def test_init_keeps_the_skill_and_the_model_and_serves_another_task(trained, tmp_path):
    run, arguments, _ = trained
    log = shelf.play()
    log["rewards"] = (abs(log["observations"][:, :-1, 2] + 0.2) < 0.1) - 1.0
    other = arguments_for(tmp_path, log)[3]
    succeeds(*arguments, other, "eval.episodes=0", f"init={run}", f"run_dir={tmp_path}/other")
    lender, borrower = (load_policy(folder).agent for folder in (run, tmp_path / "other"))
    for stage in ("skill", "model"):
        assert_identical(getattr(borrower, stage).state_dict(), getattr(lender, stage).state_dict())
    assert not list((tmp_path / "other").glob("stages/*/progress.pt"))
    env, policy = shelf.Shelf(), load_policy(tmp_path / "other")
    observation = env.reset(seed=0)[0]
    for _ in range(60):
        observation = env.step(policy.act(observation))[0]
    assert observation[2] == pytest.approx(-0.2, abs=0.1)


@pytest.mark.parametrize("skill", ["regression", "flow"])
def test_a_run_that_dies_in_a_stage_and_is_then_extended_has_the_same_weights(skill, tmp_path, monkeypatch):
    arguments = [*arguments_for(tmp_path, shelf.play(6)), *BRIEF, f"algo.skill={skill}"]
    succeeds(*arguments, f"run_dir={tmp_path}/whole")
    monkeypatch.setattr("reform_pl.training.checkpointing._SAVE_EVERY_SECONDS", 0)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Skill, "rate", lambda self, done, rate=Skill.rate: rate(self, done) / (done < 0.5))
        succeeds(*arguments, f"run_dir={tmp_path}/broken")
    assert torch.load(tmp_path / "broken/stages/skill/progress.pt", weights_only=True)["rounds"] == 2
    succeeds(*arguments, f"run_dir={tmp_path}/broken", "steps=2")
    succeeds(*arguments, f"run_dir={tmp_path}/broken")
    assert_identical(*(checkpoint_of(tmp_path / name)["state_dict"] for name in ("whole", "broken")))


def test_a_log_that_does_not_suit_is_refused_before_anything_is_fitted(tmp_path):
    log = shelf.play(6)
    noise = np.random.default_rng(0).normal(size=log["observations"].shape)
    for unsuited, cause in [(log | {"observations": noise}, "no parts"), (shelf.play(2, 200), "too few events")]:
        message = refusal(*arguments_for(tmp_path, unsuited), f"run_dir={tmp_path}/run")
        assert cause in message and "experiment=cpu" in message
        assert not (tmp_path / "run" / "stages").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("algo.parts=[2,3]", "a list of each part's entries"),
        ("online.steps=10", "needs a critic"),
        ("model.angles=[0]", "cannot be used with model.angles"),
    ],
)
def test_mistakes(override, cause, tmp_path):
    arguments = [*arguments_for(tmp_path, shelf.play(6)), *BRIEF, "env.id=shelf:Shelf-v0", f"run_dir={tmp_path}/run"]
    assert cause in refusal(*arguments, override)


def test_inspect_names_the_recipe(trained, tmp_path):
    said = succeeds("inspect", trained[1][3], f"out={tmp_path}")
    assert "Recipe: experiment=plan" in said.out + said.err
