from dataclasses import replace

import numpy as np
import pytest
import torch
from support import QUICK, assert_identical, checkpoint_of, random_transitions, refusal, result_of, succeeds

from reform_pl import load_transitions
from reform_pl.agents.baselines import guide
from reform_pl.agents.baselines.guide import Guide, choose_guide, slow_entries, sum_ahead
from reform_pl.data.sampling import Sampler


def corridor(episodes=60, length=150, goal=0.95):
    """Random walks, none of which gets from one end to the other. The state is a jitter, the place and a constant."""
    rng = np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (episodes, length, 2))
    actions[:, :, 0] = (actions[:, :, 0] + rng.uniform(-1, 1, (episodes, length // 15)).repeat(15, 1)) / 2
    places = np.concatenate([np.linspace(-1, 0.96, episodes)[:, None], 0.02 * actions[:, :, 0]], 1).cumsum(1)
    states = np.stack([rng.normal(size=places.shape), places, np.full_like(places, 7)], -1)
    return {"observations": states, "actions": actions, "rewards": (places[:, :-1] > goal) - 1.0}


def loaded(**shape):
    return load_transitions(corridor(**shape), time_axis=1)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(guide, "_WIDTHS", (16, 16))
    monkeypatch.setattr(guide, "_ROUNDS", 2)
    monkeypatch.setattr(guide, "_FEWEST_GUIDED", 5000)


def test_slow_entries_are_neither_fast_nor_constant():
    assert slow_entries(loaded()).tolist() == [1]


def test_sums_ahead_stop_at_an_episodes_end():
    ends = np.array([0, 0, 0, 1, 1, 0, 0], bool)
    assert sum_ahead(2.0 ** np.arange(7), ends, 3).tolist() == [7, 14, 12, 8, 16, 96, 64]


def test_steps_are_drawn_in_proportion_to_their_weights():
    data = replace(random_transitions(1, 4), rewards=np.arange(4, dtype=np.float32), weights=np.array([1, 0.1, 6, 2.9]))
    drawn = Sampler(data, torch.device("cpu")).sample(40_000, torch.Generator().manual_seed(0)).rewards
    assert (drawn.long().bincount() / 40_000).tolist() == pytest.approx([0.1, 0.01, 0.6, 0.29], abs=0.006)


def test_the_guide_favours_steps_towards_a_goal_that_their_episodes_never_reach(monkeypatch):
    monkeypatch.setattr(guide, "_ROUNDS", 40)
    data = loaded()
    (stage := Guide()).fit(data, None, 0, torch.device("cpu"))
    judged = stage.applied(data)
    far = data.observations[:, 1] < 0
    assert data.rewards[: np.flatnonzero(far)[-1]].max() == -1
    thrust, idle = data.actions[far].T
    assert np.corrcoef(judged.rewards[far], thrust)[0, 1] > 0.4
    assert abs(np.corrcoef(judged.rewards[far], idle)[0, 1]) < 0.05
    assert np.average(thrust, weights=judged.weights[far]) > thrust.mean() + 0.05
    assert not judged.masks.any()


def test_auto_wants_a_long_log_in_which_the_task_is_seldom_done():
    seldom = loaded(goal=1.2)
    assert choose_guide(seldom)
    shaped = replace(seldom, rewards=seldom.observations[:, 1])
    always_done = replace(seldom, rewards=seldom.episode_ends.astype(np.float32))
    never_done = loaded(goal=9)
    all_fast = replace(seldom, states=seldom.states[:, :1])
    others = (loaded(goal=0.5), loaded(episodes=30, goal=1.1), shaped, always_done, never_done, all_fast)
    assert not any(map(choose_guide, others))


@pytest.fixture
def arguments(tmp_path):
    np.savez(tmp_path / "log.npz", **corridor(goal=1.2))
    return ["train", *QUICK, "algo=ifql", "env=custom", f"data.path={tmp_path}/log.npz", "data.time_axis=1"]


def test_a_guided_run_continues_exactly_and_is_told_apart(arguments, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    succeeds(*arguments, "algo.guide=true", f"run_dir={whole}")
    succeeds(*arguments, "algo.guide=auto", f"run_dir={broken}", "steps=2")
    succeeds(*arguments, "algo.guide=auto", f"run_dir={broken}")
    assert_identical(checkpoint_of(whole)["state_dict"], checkpoint_of(broken)["state_dict"])
    assert (result_of(broken)["settings"]["algo.guide"], result_of(broken)["automatic"]) == (True, ["algo.guide"])
    assert "algo.guide: the run has True" in refusal(*arguments, f"run_dir={whole}", "algo.guide=false")
    audited = succeeds("evaluate", f"run={whole}", "audit=true")
    assert "the data's support" in audited.out + audited.err
    assert "Q averages" not in audited.out + audited.err


def test_a_run_that_began_without_a_guide_keeps_on_without_and_lends_only_its_flow(arguments, tmp_path):
    plain = tmp_path / "plain"
    succeeds(*arguments, f"run_dir={plain}", "steps=2")
    succeeds(*arguments, f"run_dir={plain}", "algo.guide=auto")
    assert result_of(plain)["settings"]["algo.guide"] is False
    started = succeeds(*arguments, f"run_dir={tmp_path}/guided", "algo.guide=true", f"init={plain}")
    assert f"{plain}: bc_flow." in started.out + started.err


@pytest.mark.parametrize(("change", "cause"), [("rewards", "a reward that varies"), ("observations", "change slowly")])
def test_data_that_cannot_be_guided_is_refused_before_anything_is_stored(arguments, tmp_path, change, cause):
    log = corridor()
    np.savez(tmp_path / "log.npz", **log | {change: np.ones_like(log[change])})
    assert cause in refusal(
        *arguments, "algo.guide=true", "data.skip_checks=constant_rewards", f"run_dir={tmp_path}/run"
    )
    assert not (tmp_path / "run" / "config.yaml").exists()
