"""`compare`, on a system whose returns are known: s' = 0.8 s + 0.2 a, with the reward -(s - 0.3)^2 for each entry."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import QUICK, checkpoint_of, refusal, succeeds

from reform_pl.evaluation.ranking.checks import ModelCheck
from reform_pl.evaluation.ranking.models import MEMBERS, ModelRollouts, Prediction
from reform_pl.models.features import Features

LENGTH = 25
# Each always takes this action. The log's lie within 0.5.
POLICIES = {"good": 0.3, "twin": 0.3, "fair": 0.0, "poor $1$": -0.3, "wild": 1.0}


def episodes(actions, rng):
    """actions [episodes, LENGTH, 2] -> states and rewards"""
    states = [rng.uniform(-0.5, 0.5, actions[:, 0].shape)]
    for step in range(LENGTH - 1):
        states.append(0.8 * states[-1] + 0.2 * actions[:, step])
    states = np.stack(states, 1)
    return states, -np.square(states - 0.3).sum(-1)


def make_log(count=150):
    rng = np.random.default_rng(0)
    actions = rng.uniform(-0.5, 0.5, (count, LENGTH, 2))
    states, rewards = episodes(actions, rng)
    log = {"observations": states, "actions": actions, "rewards": rewards}
    log |= {"next_observations": 0.8 * states + 0.2 * actions, "terminals": np.zeros_like(rewards)}
    log["timeouts"] = np.broadcast_to(np.arange(LENGTH) == LENGTH - 1, rewards.shape)
    return {name: column.reshape(count * LENGTH, *column.shape[2:]) for name, column in log.items()}


def train(run, log, *more):
    run.parent.mkdir(exist_ok=True)
    np.savez(path := run.parent / f"{run.name}.npz", **log)
    data = ["env=custom", f"data.path={path}", "data.action_low=-1", "data.action_high=1"]
    succeeds("train", *QUICK, "algo=bc", "model.flow_predicts=action", *data, f"run_dir={run}", *more)
    return run


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    trained, runs = train(tmp_path_factory.mktemp("trained") / "run", make_log()), tmp_path_factory.mktemp("runs")
    checkpoint = checkpoint_of(trained)
    for name, action in POLICIES.items():
        checkpoint["state_dict"]["bc_flow.field.layers.2.weight"].zero_()
        checkpoint["state_dict"]["bc_flow.field.layers.2.bias"].fill_(action)
        torch.save(checkpoint, shutil.copytree(trained, runs / name) / "checkpoints" / "last.ckpt")
    return runs


def ranking_in(out):
    return json.loads((out / "ranking.json").read_text())


def test_estimates_are_the_real_returns_and_the_models_are_kept(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("gymnasium.make", None)
    arguments = ["compare", f"runs={runs}", "model_steps=300", "episodes=135"]
    outcome = succeeds(*arguments, f"out={tmp_path}/first")

    report = ranking_in(tmp_path / "first")
    entries = {entry["name"]: entry for entry in report["ranking"]}
    assert [entry["run"] for entry in report["ranking"]] == [str(runs / name) for name in POLICIES]
    for name in list(POLICIES)[:-1]:
        real = episodes(np.full((2000, LENGTH, 2), POLICIES[name]), np.random.default_rng(0))[1].sum(1).mean()
        assert entries[name]["estimate"] == pytest.approx(real, rel=0.1, abs=0.3)
        assert entries[name]["interval"][0] < entries[name]["estimate"] < entries[name]["interval"][1]
    assert [entry["inseparable_from"] for entry in entries.values()] == [["twin"], ["good"], [], [], []]
    assert "cannot be separated from 2" in outcome.out
    assert [entry["flagged"] for entry in entries.values()] == [False, False, False, False, True]
    assert report["check"]["estimated_return"] == pytest.approx(report["check"]["logged_return"], rel=0.05)
    assert (tmp_path / "first" / "ranking.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr("reform_pl.evaluation.ranking.models._fit", None)
    succeeds(*arguments, f"out={tmp_path}/again")
    assert ranking_in(tmp_path / "again") == report


def test_kept_checkpoints_are_each_ranked_once(tmp_path):
    run = train(tmp_path / "run", make_log(), "checkpoint.keep_every=2", "steps=3")
    train(run, make_log(), "checkpoint.keep_every=2", "steps=6")
    unbroken = train(tmp_path / "short" / "run", make_log(), "steps=4")
    kept = run / "checkpoints" / "step-00000004.ckpt"
    torch.testing.assert_close(torch.load(kept)["state_dict"], checkpoint_of(unbroken)["state_dict"], rtol=0, atol=0)

    succeeds("compare", f"runs=[{run},{kept}]", "model_steps=300", "episodes=4", f"out={tmp_path}/out")
    found = sorted((entry["name"], entry["run"]) for entry in ranking_in(tmp_path / "out")["ranking"])
    assert found == [(f"run at {step}", str(run)) for step in (2, 4, 6)]


def shuffled(log, *without):
    order = np.random.default_rng(1).permutation(len(log["actions"]))
    return {name: column[order] for name, column in log.items() if name not in without}


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (make_log(12), "too little data"),
        (shuffled(make_log(), "next_observations"), "out of order"),
        (shuffled(make_log()), "out of order"),
        (make_log() | {"rewards": np.random.default_rng(2).normal(size=150 * LENGTH)}, "cannot predict its returns"),
        ({name: column for name, column in make_log().items() if name != "rewards"}, "data.reward"),
        (
            dict(make_log(2), **dict.fromkeys(("observations", "next_observations"), np.zeros((50, 8, 8, 3), "u1"))),
            "images",
        ),
    ],
    ids=["short", "shuffled", "shuffled steps", "random rewards", "no rewards", "images"],
)
def test_it_declines_and_leaves_no_earlier_ranking(tmp_path, log, cause):
    run = train(tmp_path / "run", log)
    (tmp_path / "ranking.png").touch()
    (tmp_path / "ranking.json").write_text('{"format_version": 1, "ranking": [{"name": "earlier"}]}')
    assert cause in refusal("compare", f"runs={run}", "model_steps=150", f"out={tmp_path}")
    assert ranking_in(tmp_path)["ranking"] == []
    assert not (tmp_path / "ranking.png").exists()


@pytest.mark.parametrize(
    ("change", "cause"), [({"rewards": np.ones(500)}, "other data"), ({"actions": np.zeros((500, 3))}, "actions [3]")]
)
def test_a_run_that_does_not_belong_is_refused_by_name(runs, tmp_path, change, cause):
    stranger = train(tmp_path / "stranger", make_log(20) | change)
    message = refusal("compare", f"runs=[{runs},{stranger}]", f"out={tmp_path}/out")
    assert cause in message
    assert str(stranger) in message
    assert not (tmp_path / "out").exists()


def test_places_without_runs(tmp_path):
    assert "no run with a checkpoint" in refusal("compare", f"runs={tmp_path}")
    assert "does not exist" in refusal("compare", f"runs={tmp_path}/typo")


class Corridor:
    """Each step moves by the action and costs 1, except the one that starts from 3. Beyond 10 nothing is known."""

    reward_range, can_end = torch.tensor([-2.0, 0.0]), True

    def __call__(self, observations, actions):
        going_on = (observations[:, 0] != 3).float().expand(MEMBERS, -1)
        return Prediction(
            (observations + actions).expand(MEMBERS, -1, -1), -going_on, going_on, observations[:, 0] / 10
        )


class Walker:
    """Steps of 1 and then 2, in a chunk."""

    preprocessor = SimpleNamespace(action_dim=1)
    options = SimpleNamespace(played=2)

    def draw_noise(self, size, rng):
        return torch.zeros(size)

    def __call__(self, observations, noise):
        return torch.tensor([[1.0], [2.0]]).expand(len(noise), -1, -1)


def test_an_episode_ends_at_a_terminal_at_the_horizon_or_off_the_support_at_the_worst_return():
    played = ModelRollouts(Corridor(), torch.tensor([[0.0], [-20.0], [8.0]]), 6, 1.0, 0).play(Walker())
    assert played.returns.tolist() == [-2, -6, -2 - 2 * 4]
    assert played.left_support.tolist() == [False, False, True]


def test_models_that_give_nan_are_not_trusted():
    assert ModelCheck(3, 0.1, 0.1, 0, 0, 1).fault() is None
    assert ModelCheck(3, np.nan, 0.1, 0, 0, 1).fault()


def test_a_step_is_the_same_change_wherever_the_object_lies():
    features = Features(angles=(4,), frame=(2, 3, 4), points=((0, 1),))
    before = torch.tensor([[0, 0, 1, 0, 0], [5, 5, 5, 6, np.pi / 2]])
    after = torch.tensor([[1, 0, 3, 0, 2 * np.pi - 0.1], [5, 6, 5, 8, np.pi / 2 - 0.1]])
    change = features.change(before, after)
    torch.testing.assert_close(change, torch.tensor([[1, 0, 2, 0, -0.1]] * 2))
    torch.testing.assert_close(features.wrapped(features.changed(before, change), np.pi), after)
