"""No row is dropped in silence, and no transition is made that never happened."""

import gymnasium
import numpy as np
import pandas as pd
import plants
import pytest
from recordings import read_with, refusal_of, remedies

from reform_pl import load_transitions


def timed(seconds):
    return {"obs": np.arange(len(seconds)) + 0.5, "action": np.sin(np.arange(len(seconds))), "timestamp": seconds}


@pytest.mark.parametrize(
    "written", [lambda t: t, lambda t: (1e9 * (1.7e9 + t)).astype(int), lambda t: pd.to_datetime(t, unit="s")]
)
def test_no_transition_is_made_across_a_pause(written, caplog):
    seconds = np.arange(60) / 50 + 3 * (np.arange(60) > 24)
    data = load_transitions(pd.DataFrame(timed(written(seconds))))
    assert len(data) == 58 and 24.5 not in data.observations and data.schema.rate == pytest.approx(50, abs=0.1)
    assert "after row 24" in caplog.text


@pytest.mark.parametrize(
    "stamped", [lambda t: t.round(1), lambda t: t + np.random.default_rng(0).uniform(0, 0.008, 500)]
)
def test_stamps_that_are_rounded_or_unsteady_keep_the_rate_and_every_row(stamped, caplog):
    data = load_transitions(timed(stamped(np.arange(500) / 50)))
    assert len(data) == 499 and data.schema.rate == pytest.approx(50, rel=0.01) and not caplog.text


def test_resets_that_nothing_marks_end_episodes():
    rng = np.random.default_rng(0)
    walks = (rng.normal(size=(9, 1, 4)) + 0.02 * rng.normal(size=(9, 50, 4)).cumsum(1)).reshape(-1, 4)
    log = {"obs": walks, "action": rng.normal(size=450)}
    assert load_transitions(log).checksum() == load_transitions(log | {"episode": np.arange(450) // 50}).checksum()


@pytest.mark.parametrize("with_next", [True, False])
def test_the_steps_in_which_a_vector_environment_only_resets_are_left_out(with_next):
    envs = gymnasium.make_vec("Pendulum-v1", 3, "sync", max_episode_steps=20)
    envs.action_space.seed(0)
    observations, rows = envs.reset(seed=0)[0], []
    for _ in range(5 * 21):
        following, *outcome, _ = envs.step(actions := envs.action_space.sample())
        rows.append((observations, actions, *outcome, following))
        observations = following
    names = ["obs", "actions", "rewards", "terminated", "truncated", "next_obs"][: 5 + with_next]
    log = {
        name: np.array(column)[: -1 if with_next else None]
        for name, column in zip(names, zip(*rows, strict=True), strict=False)
    }
    data = load_transitions(log, time_axis=0)
    assert (len(data), data.episodes) == (300, 15) and data.rewards.max() < 0
    assert abs(data.next_observations - data.observations)[:, :2].max() < 0.41  # 8 rad/s for 0.05 s.


def test_rows_that_hold_the_action_which_led_to_them(tmp_path):
    rng = np.random.default_rng(0)
    for episode in range(6):
        actions = np.vstack([np.zeros(2), rng.uniform(-1, 1, (30, 2))])
        states = rng.normal(size=2) + 0.1 * actions.cumsum(0)
        np.savez(tmp_path / f"{episode}.npz", obs=states, action=actions, reward=np.append(0, -abs(states[1:, 0])))
    data = read_with(tmp_path, *remedies(refusal_of(tmp_path))[0])
    assert len(data) == 180
    np.testing.assert_allclose(data.next_observations - data.observations, 0.1 * data.actions, atol=1e-6)
    np.testing.assert_allclose(data.rewards, -abs(data.next_observations[:, 0]))


def test_a_table_whose_gripper_is_first_commanded_late(tmp_path):
    rows = np.arange(60)
    table = {"obs": rows + 0.5, "action_arm": rows / 7, "action_grip": np.where(rows == 40, 1, np.nan)}
    pd.DataFrame(table).to_csv(path := tmp_path / "log.csv")
    assert "40 of 60 commands" in (message := refusal_of(path))
    assert read_with(path, *remedies(message)[0], "data.reward=end").actions[:, 1].tolist() == [0] * 40 + [1] * 20


def test_the_imitation_librarys_layout(tmp_path):
    lengths = [4, 6, 5]
    states = np.concatenate([100 * number + np.arange(length + 1.0) for number, length in enumerate(lengths)])
    steps = np.linspace(-1, 1, 15)
    np.savez(
        tmp_path / "log.npz",
        obs=states[:, None],
        acts=steps[:, None],
        rews=steps,
        indices=[4, 10],
        terminal=[True, False, True],
    )
    data = load_transitions(tmp_path / "log.npz")
    assert (data.next_observations - data.observations == 1).all()
    assert (np.flatnonzero(data.episode_ends).tolist(), np.flatnonzero(data.masks == 0).tolist()) == (
        [3, 9, 14],
        [3, 14],
    )


@pytest.mark.parametrize(("starts", "successes"), [((0, 0.1, 0), 3), ((0, 1, 2), 1)])
def test_a_pause_ends_a_demonstration_unless_the_robot_goes_on_from_there(starts, successes):
    path = np.concatenate([start + np.linspace(0, 1, 40) for start in starts])
    log = {"obs": path, "action": np.sin(np.arange(120)), "time": np.arange(120) / 10 + 20 * (np.arange(120) // 40)}
    assert (load_transitions(log, reward="end").masks == 0).sum() == successes


@pytest.mark.parametrize("world", ["Pendulum-v1", "HalfCheetah-v5", "Ant-v5"])
def test_play_that_is_logged_a_row_late_is_refused(world):
    log = plants.played(gymnasium.make(world, max_episode_steps=100), "random", 0, 1500)
    is_first = np.diff(log["episode"], prepend=-1) != 0
    late = {
        "action": np.roll(log["action"], 1, 0) * ~is_first[:, None],
        "reward": np.roll(log["reward"], 1) * ~is_first,
    }
    assert "led to it" in refusal_of({"obs": log["obs"], "episode": log["episode"], **late})
