"""One policy from a log of several tasks, which is told which to do."""

import json

import meadow
import numpy as np
import onnxruntime
import pytest
from support import QUICK, refusal, result_of, succeeds

from reform_pl import SafePolicy, UserError, load_policy, load_transitions
from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.starting import blank_observation, description

NAMES = list(meadow.CORNERS)


def errands(episodes=60, steps=12, names=NAMES):
    """The tasks take turns."""
    rng, numbers = np.random.default_rng(0), np.arange(episodes) % len(names)
    goals = np.array(list(meadow.CORNERS.values()))[numbers % 3]
    places, actions = [rng.uniform(-1, 1, (episodes, 2))], []
    for _ in range(steps):
        actions.append(np.clip(2 * (goals - places[-1]) + rng.normal(0, 0.1, goals.shape), -1, 1))
        places.append(places[-1] + meadow.SPEED * actions[-1])
    log = {"observations": np.stack(places[:-1], 1), "actions": np.stack(actions, 1)}
    log = {name: values.reshape(-1, 2) for name, values in log.items()}
    return log | {"episode": np.arange(episodes).repeat(steps), "task": np.array(names)[numbers].repeat(steps)}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("tasks") / "log.npz", **errands())
    return ["train", "env=custom", f"data.path={path}", "algo=bc", *QUICK, "eval.envs=1", "device.threads=1"]


@pytest.fixture(scope="module")
def run(given, tmp_path_factory):
    run = tmp_path_factory.mktemp("tasks") / "run"
    sizes = ["model.hidden_dims=[32,32]", "model.batch_size=64", "model.lr=1e-2", "steps=400"]
    plays = ["env.id=meadow:Meadow-v0", "+env.options.tasks=true", "eval.episodes=12"]
    succeeds(*given, *sizes, *plays, f"run_dir={run}")
    return run


def test_it_does_the_task_that_it_is_told(run):
    assert result_of(run)["eval"]["success"] >= 0.9
    succeeds("evaluate", f"run={run}", "episodes=6", "audit=true")
    assert json.loads((run / "evaluation-seed0.json").read_text())["eval"]["success"] >= 0.8
    policy = load_policy(run)
    assert policy.tasks == sorted(NAMES)
    for task, corner in meadow.CORNERS.items():
        assert policy.act(np.zeros((20, 2)), seed=0, task=task).mean(0) == pytest.approx(np.sign(corner), abs=0.3)


def test_a_task_is_never_missing_or_ignored(run, given, tmp_path):
    for observation, task, cause in [
        ([0, 0], None, "must be told its task"),
        ([0, 0], "to the oaks", "Did you mean"),
        ([0, 0, 0], NAMES[0], r"takes \(2,\)"),
        (np.full(5, 0.5), NAMES[0], "too many entries"),
    ]:
        with pytest.raises(UserError, match=cause):
            load_policy(run).act(observation, task=task)
    succeeds(*given, "data.skip_checks=[mixed_tasks]", f"run_dir={tmp_path}")
    with pytest.raises(UserError, match="would ignore"):
        load_policy(tmp_path).act([0, 0], task=NAMES[0])


def test_the_server_takes_it_as_the_prompt(run):
    safe = SafePolicy(load_policy(run))
    about, session = description(safe), Session(safe, 0, 5, None)
    assert (about["tasks"], about["observations"]["observation"]["shape"]) == (sorted(NAMES), [2])
    assert session.answer(blank_observation(about))["actions"].shape == (1, 2)
    for task, corner in meadow.CORNERS.items():
        actions = Session(safe, 0, 5, None).answer({"observation": np.zeros(2), "prompt": task})["actions"]
        assert (np.sign(actions) == np.sign(corner)).all()
    with pytest.raises(UserError, match="must be told"):
        session.answer({"observation": np.zeros(2)})


def test_a_policy_of_one_task_takes_its_own_prompt_and_no_other(given, tmp_path):
    succeeds(*given, f"data.task={NAMES[0]}", f"run_dir={tmp_path}")
    session = Session(SafePolicy(load_policy(tmp_path)), 0, 5, None)
    for prompt in (NAMES[0], "", None):
        assert session.answer({"observation": np.zeros(2), "prompt": prompt})["actions"].shape == (1, 2)
    with pytest.raises(UserError, match=f"learned one task, '{NAMES[0]}'"):
        session.answer({"observation": np.zeros(2), "prompt": NAMES[1]})


def test_an_export_takes_it_after_the_state(run, tmp_path):
    succeeds("export", f"run={run}", f"out={tmp_path}/policy.onnx")
    graph, policy = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), load_policy(run)
    (about,) = map(json.loads, graph.get_modelmeta().custom_metadata_map.values())
    inputs = {"observation": np.float32(np.hstack([np.zeros((3, 2)), np.eye(3)])), "noise": policy.draw_noise(3, 0)}
    for task, noise, action in zip(about["tasks"], inputs["noise"], graph.run(None, inputs)[0], strict=True):
        assert action == pytest.approx(policy.act([0, 0], noise=noise, task=task), abs=1e-4)


@pytest.mark.parametrize("has_state", [True, False])
def test_with_cameras_and_by_number(has_state, tmp_path):
    log = errands(6, names=[4, 7])
    log["image"] = np.random.default_rng(0).integers(0, 256, (len(log["actions"]), 16, 16, 3), np.uint8)
    log["wrist_image"] = log["image"][::-1]
    seen = {name: log[name][0] for name in ["image", "wrist_image", *["observations"] * has_state]}
    np.savez(tmp_path / "log.npz", **{name: log[name] for name in [*seen, "actions", "episode", "task"]})
    given = ["env=custom", f"data.path={tmp_path}/log.npz", "data.image_size=16", "model.vision=impala"]
    succeeds("train", "algo=bc", *QUICK, *given, f"run_dir={tmp_path}/run")
    policy, data = load_policy(tmp_path / "run"), load_transitions(tmp_path / "log.npz", image_size=16)
    np.testing.assert_array_equal(policy.with_task(seen, 4), data.observations[0])
    assert (policy.act(seen, seed=0, task=4) != policy.act(seen, seed=0, task=7)).any()
    assert SafePolicy(policy).act(seen, task="7").shape == (2,)


@pytest.mark.parametrize(("episodes", "held_out"), [(100, 10), (10, 0)])
def test_no_task_is_wholly_held_out(episodes, held_out):
    training, _ = load_transitions(errands(episodes, names=list("abcdefghij"))).split(0.1)
    counts = training.observations[training.episode_starts, 2:].sum(0)
    assert counts.tolist() == [(episodes - held_out) / 10] * 10


def test_a_goal_takes_the_tasks_place(given, tmp_path):
    succeeds(*given, "task=goals", f"run_dir={tmp_path}")
    assert load_policy(tmp_path).act([0, 0], goal=[0.7, 0.7]).shape == (2,)


def test_another_set_of_tasks_cannot_start_from_it(run, given, tmp_path):
    np.savez(tmp_path / "log.npz", **errands(names=["a", "b", "c"]))
    other = [f"data.path={tmp_path}/log.npz", "model.hidden_dims=[32,32]", f"init={run}", f"run_dir={tmp_path}/run"]
    assert "to the gate" in refusal(*given, *other)


def test_mistakes(run, given, tmp_path):
    given = [*given, f"run_dir={tmp_path}/run"]
    assert 'info["task"]' in refusal(*given, "env.id=meadow:Meadow-v0")
    assert "several tasks" in refusal(*given, "env.frame_stack=2")
    assert "several tasks" in refusal(
        *given, "algo=ifql", "data.reward=end", "env.id=meadow:Meadow-v0", "online.steps=5"
    )
    assert "several tasks" in refusal("serve", f"run={run}", f"record={tmp_path}/recorded")
    assert "its task" in refusal("export", f"run={run}", "format=lerobot")
    with pytest.raises(UserError, match="the most is 64"):
        load_transitions(errands(65, names=list(range(65))))
