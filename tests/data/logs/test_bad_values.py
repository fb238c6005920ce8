"""Values that would spoil a policy are repaired and named in the user's terms, and ordinary ones are left alone."""

import json

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from plants import played
from recordings import arm, read_with, refusal_of, remedies, write_arm
from scipy.spatial.transform import Rotation
from support import QUICK, succeeds

from reform_pl import Policy, load_policy, load_transitions
from reform_pl.agents import BC
from reform_pl.data.logs.rotating import find_wraps
from reform_pl.data.statistics import DatasetStatistics

CLONING = ["algo=bc", "steps=300", "model.hidden_dims=[32,32]", "model.batch_size=64", "model.lr=0.01"]
CLONING += ["model.flow_predicts=action", "model.flow_steps=1"]


def spoiled(folder, column, value, row=3 * 30 + 12):
    table = arm(10)
    table.loc[row, column][1] = value
    return write_arm(folder, table)


@pytest.mark.parametrize("column", ["action", "observation.state"])
@pytest.mark.parametrize("value", [32767, -999, np.nan, np.inf])
def test_a_bad_value_is_named_and_sets_neither_scales_nor_limits(column, value, tmp_path, caplog):
    repaired = load_transitions(spoiled(tmp_path, column, value))
    (message,) = caplog.messages
    assert f"{column}[1] (lift)" in message and "episode 3, frame 12" in message
    clean = load_transitions(write_arm(tmp_path / "clean", arm(10)))
    for name in ("states", "actions", "action_low", "action_high"):
        np.testing.assert_allclose(getattr(repaired, name), getattr(clean, name), atol=0.2)
    np.testing.assert_allclose(DatasetStatistics.of(repaired).max_step, DatasetStatistics.of(clean).max_step, rtol=0.05)


@pytest.mark.parametrize("setting", ["data.skip_checks=[spikes]", "data.repair_spikes=false"])
def test_a_repair_can_be_declined(setting, tmp_path):
    assert read_with(spoiled(tmp_path, "action", 32767), setting).actions.max() == 32767
    assert "Did you mean spikes" in refusal_of(tmp_path, skip_checks=["spike"])


def reaching(episodes=20, idle=0, seed=0):
    """[episodes, steps, 3] each: a hand, and the commands that it follows at once towards a goal."""
    starts, goals = np.random.default_rng(seed).uniform(0.3, 0.6, (2, episodes, 1, 3))
    path = goals + (starts - goals) * 0.92 ** np.maximum(np.arange(-idle, 41), 0)[:, None]
    return path[:, :-1].copy(), path[:, 1:].copy()


def as_log(states, actions):
    episode = np.repeat(np.arange(len(states)), states.shape[1])
    return {"obs": np.concatenate(states), "action": np.concatenate(actions), "episode": episode}


@pytest.mark.parametrize("field", [0, 1])
def test_tracking_that_drops_to_zero(field):
    clean, log = load_transitions(as_log(*reaching())), reaching()
    log[field][::3, 18:22] = 0
    data = load_transitions(as_log(*log))
    np.testing.assert_allclose(data.states, clean.states, atol=2e-3)
    np.testing.assert_allclose(data.actions, clean.actions, atol=2e-3)


def test_a_stop_a_resting_cube_and_a_contact_are_no_faults(caplog):
    states, actions = reaching()
    velocities, height, force = actions - states, np.full((20, 40, 1), 0.1996), np.zeros((20, 40, 1))
    velocities[:, 20:24], height[3, 7], force[:, 30] = 0, 0.2, 40
    log = as_log(np.dstack([states, height, force]), velocities)
    data = load_transitions(log, reward="end")
    assert (data.observations == np.float32(log["obs"])).all() and (data.actions == np.float32(log["action"])).all()
    assert "spike" not in caplog.text and "dropout" not in caplog.text


@pytest.mark.parametrize(("rows", "transitions"), [(3, 780), (12, 780 - 13)])
def test_a_gap_of_nan_costs_no_more_than_itself(rows, transitions):
    states, actions = reaching()
    states[4, 10 : 10 + rows, 1] = np.nan
    data = load_transitions(as_log(states, actions))
    assert len(data) == transitions
    np.testing.assert_allclose(data.next_observations, data.actions, atol=2e-3)


def test_too_many_missing_values_are_refused():
    states, actions = reaching()
    states[:5, :, 1] = np.nan
    assert remedies(refusal_of(as_log(states, actions))) == [["data.drop_episodes=[0-4]"]]


def test_a_parked_joint_is_not_magnified():
    states, actions = reaching()
    tick, flickers = 2 * np.pi / 4096, np.random.default_rng(0).random((20, 40, 2)) < 0.005
    data = load_transitions(as_log(np.dstack([states, [0, 1.5] + tick * flickers]), actions))
    for features in ({}, {"angles": [4]}):
        preprocessor = BC.from_data(data, hidden_dims=(4,), standardize_observations=True, **features).preprocessor
        at_rest = torch.tensor([[0.4, 0.4, 0.4, 0, 1.5]])
        moved = preprocessor.encode_observations(at_rest + tick) - preprocessor.encode_observations(at_rest)
        assert moved[0, :3].min() > 5 * tick and moved[0, 3:].abs().max() <= 1.01 * tick


def test_quaternions_have_one_sign_in_training_and_acting_and_commands_have_unit_length():
    rng = np.random.default_rng(0)
    turned = Rotation.from_rotvec(3 * np.concatenate(reaching()[0])).as_quat().reshape(20, 40, 4)
    flipped = turned * np.cumprod(np.where(rng.random((20, 40, 1)) < 0.05, -1, 1), axis=1)
    clean, data = (load_transitions(as_log(one[:, :-1], one[:, 1:])) for one in (turned, flipped))
    for name in ("observations", "actions"):
        np.testing.assert_allclose(abs(getattr(data, name).sum(0)), abs(getattr(clean, name).sum(0)), rtol=1e-4)
    policy = Policy(BC.from_data(data, hidden_dims=(8,), chunk=3))
    commands = policy.act(data.observations, seed=0)
    np.testing.assert_allclose(np.linalg.norm(commands, axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(policy.act(-data.observations, seed=0), commands, atol=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_idle_starts_are_trimmed(noise, caplog):
    states, actions = (one + noise * np.random.default_rng(0).normal(size=one.shape) for one in reaching(idle=25))
    assert len(load_transitions(as_log(states, actions))) == 780
    assert "500 rows are left out" in caplog.text


def test_a_wait_for_something_to_happen_is_kept():
    states, actions = reaching(idle=25)
    light = np.broadcast_to(np.arange(65)[:, None] >= 24, (20, 65, 1))
    assert len(load_transitions(as_log(np.dstack([states, light]), actions))) == 20 * 64


def test_actions_that_copy_the_state_are_refused_until_they_are_shifted(tmp_path):
    states, actions = reaching()
    np.savez(tmp_path / "log.npz", **as_log(states, states))
    data = read_with(tmp_path / "log.npz", *remedies(refusal_of(tmp_path / "log.npz"))[0])
    np.testing.assert_allclose(data.actions, np.concatenate(actions[:, :-1]), rtol=1e-6)


def test_repairing_changes_no_array_of_the_users_and_stays_within_an_episode():
    states = np.repeat([0.0, 1.0], 50)[:, None] + np.linspace(0, 0.1, 100, dtype=np.float32)[:, None]
    log = {"obs": states, "action": (actions := states.astype(np.float32)), "episode": np.arange(100) // 50}
    actions[50] = 32767
    assert load_transitions(log, reward="end").actions[50] == actions[51]
    assert actions[50] == 32767


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_columns_have_no_spikes_and_do_not_wrap(seed):
    rng, rows = np.random.default_rng(seed), 3000
    columns = [
        rng.normal(size=rows),
        rng.standard_t(3, rows),
        rng.random(rows) < 0.002,  # A button,
        255 * (rng.random(rows) < 0.002),  # and a gripper that is seldom closed.
        rng.uniform(-np.pi, np.pi, rows),
        3 * np.sign(rng.normal(size=rows)),
        np.pi * np.sin(np.arange(rows) / 20),
        np.zeros(rows),
    ]
    values = np.column_stack(columns).astype(np.float32)
    data = load_transitions({"obs": values, "action": values[:, ::-1] + np.float32(0.5)}, skip_checks=["copied_states"])
    assert (data.observations == values[:-1]).all() and (data.actions == values[:-1, ::-1] + np.float32(0.5)).all()
    assert not data.schema.angles


def pendulum(kind="random"):
    log = played(gymnasium.make("Pendulum-v1"), kind, seed=0)
    return {name: log[name] for name in ("obs", "action", "episode")}


def test_a_command_that_the_dynamics_contradict_is_left_out(caplog):
    (log := pendulum())["action"][[50, 300]] = [[-4096], [700]]
    data = load_transitions(log)
    assert (len(data), "2 of 600 rows have spikes" in caplog.text) == (597 - 4, True)
    assert abs(np.array([data.action_low, data.action_high])).max() <= 2


def unrelated(seed=0):
    states, actions = np.random.default_rng(seed).normal(size=(2, 400, 2))
    return {"obs": states, "action": actions}


def test_an_error_code_that_nothing_settles_is_refused_with_both_readings(tmp_path):
    (log := unrelated())["action"][100, 1] = -9999
    np.savez(path := tmp_path / "log.npz", **log)
    missing, as_it_is = (read_with(path, *remedy) for remedy in remedies(refusal_of(path)))
    assert (len(missing), len(as_it_is)) == (397, 399)
    assert missing.action_low.min() > -5 and as_it_is.action_low.min() == -9999


def test_a_lone_far_command_is_kept_and_sets_no_bound_but_one_that_recurs_does():
    (log := unrelated())["action"][100, 1] = 500
    data = load_transitions(log)
    assert data.actions[100, 1] == 500 and data.action_high[1] < 5
    log["action"][200, 1] = 400
    assert load_transitions(log).action_high[1] == 500


def test_a_far_reading_that_nothing_settles_is_kept_and_sets_no_scale():
    (log := unrelated())["obs"][100, 1] = -9999
    data = load_transitions(log)
    preprocessor = BC.from_data(data, hidden_dims=(4,), standardize_observations=True).preprocessor
    seen = preprocessor.encode_observations(torch.as_tensor(data.observations))[:, 1]
    assert data.observations[100, 1] == -9999 and -12 < seen[100] < -5
    assert np.corrcoef(np.delete(seen, 100), np.delete(data.observations[:, 1], 100))[0, 1] > 0.9999
    assert np.delete(seen, 100).std() > 0.8


def test_a_far_reading_in_the_last_row_makes_no_action_look_like_a_copy():
    (log := unrelated())["obs"][-1, 0] = 1e4
    assert len(load_transitions(log)) == 399


def test_a_pose_drops_out_as_a_whole_though_one_entry_was_near_zero():
    states, actions = (one - [0, 0, 0.45] for one in reaching())
    clean = load_transitions(as_log(states, actions))
    states[abs(states[:, 20, 2] - 0.02).argmin(), 18:22] = 0
    np.testing.assert_allclose(load_transitions(as_log(states, actions)).states, clean.states, atol=2e-3)


def test_a_code_is_found_even_where_it_is_not_far():
    states, actions = (2000 * one for one in reaching())
    states[4, 20, 0] = -999
    assert load_transitions(as_log(states, actions)).states.min() > 0


def test_a_whole_state_that_fails_at_once_does_not_bear_itself_out():
    clean, (states, actions) = load_transitions(as_log(*reaching())), reaching()
    states[4, 20] = [812, -40, 77]
    np.testing.assert_allclose(load_transitions(as_log(states, actions)).states, clean.states, atol=2e-3)


@pytest.mark.parametrize(("settings", "flagged"), [(["data.repair_spikes=false"], True), ([], False)])
def test_the_audit_fails_a_policy_that_a_spike_has_ruined(settings, flagged, tmp_path):
    table = arm(40)
    table["action"] = list(np.stack(table["action"]) + np.random.default_rng(0).normal(0, 2, (len(table), 3)))
    table.loc[100, "action"][1] = 32767
    log, run = write_arm(tmp_path / "log", table), tmp_path / "run"
    succeeds("train", *QUICK, *CLONING, "env=custom", f"data.path={log}", f"run_dir={run}", *settings)
    succeeds("evaluate", f"run={run}", "audit=true")
    assert json.loads((run / "evaluation-seed0.json").read_text())["audit"]["flagged"] is flagged


def rolling(folder, lowest, turn):
    """The second joint swings about the seam."""
    table = arm(10)
    for column in ("observation.state", "action"):
        values = np.stack(table[column])
        values[:, 1] = lowest + (values[:, 1] / 1000 * turn) % turn
        table[column] = list(values)
    return write_arm(folder, table)


@pytest.mark.parametrize(("lowest", "turn"), [(-np.pi, 2 * np.pi), (0, 2 * np.pi), (-180, 360), (0, 360)])
def test_angles_that_wrap_are_named(lowest, turn, tmp_path, caplog):
    load_transitions(rolling(tmp_path, lowest, turn))
    (message,) = caplog.messages
    assert "action[1] (lift) wraps" in message and "observation.state[1] (lift) wraps" in message
    assert "at episode 0, frame 20" in message
    assert remedies(message) == [["data.skip_checks=[angles]"]]


def test_noise_that_spans_a_turn_is_no_angle():
    noise = np.random.default_rng(0).normal(0, 1.4, (30, 20_000))
    assert not list(find_wraps(noise, np.zeros(30)))


def test_unwrapped_angles_are_learned_and_come_back_in_the_logs_range(tmp_path):
    log, run = rolling(tmp_path / "log", -np.pi, 2 * np.pi), tmp_path / "run"
    data = ["env=custom", f"data.path={log}", "algo.chunk=2"]
    succeeds("train", *QUICK, *CLONING, *data, f"run_dir={run}")
    policy, logged = load_policy(run), load_transitions(log)
    noise = policy.draw_noise(len(logged), seed=0)
    actions = policy.act(logged.observations, noise=noise)
    assert abs(actions[..., 1]).max() <= np.pi + 1e-6
    assert abs(np.angle(np.exp(1j * (actions[:, 0, 1] - logged.actions[:, 1])))).max() < 0.1
    succeeds("export", f"run={run}")
    session = onnxruntime.InferenceSession(run / "policy.onnx")
    exported = session.run(None, {"observation": logged.observations, "noise": noise})[0]
    np.testing.assert_allclose(np.exp(1j * exported), np.exp(1j * actions), atol=1e-3)
    about = json.loads(session.get_modelmeta().custom_metadata_map["reform_pl"])
    assert about["names"]["action"][1] == "action[1] (lift)"
    assert [about["action_low"][1], about["action_high"][1]] == pytest.approx([-np.pi, np.pi])


def test_an_action_that_goes_all_the_way_round_is_refused():
    turning = np.angle(np.exp(0.05j * np.arange(400)))
    assert "goes all the way round" in refusal_of({"obs": np.sin(np.arange(400) / 9), "action": turning})


def test_inspect_marks_them(tmp_path):
    from reform_pl.evaluation.inspection import _entries

    found = _entries(load_transitions(spoiled(tmp_path, "observation.state", 32767), repair_spikes=False))
    assert [(name, {kind: steps.tolist() for kind, steps in marks.items()}) for name, _, marks in found] == [
        ("action[0] (pan)", {}),
        ("action[1] (lift)", {}),
        ("action[2] (elbow)", {}),
        ("observation.state[1] (lift)", {"leap": [3 * 29 + 12]}),
    ]
