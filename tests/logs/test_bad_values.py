"""Spikes, angles that wrap and NaN: named in the user's terms, with a remedy that works."""

import json

import numpy as np
import onnxruntime
import pytest
from recordings import arm, read_with, remedies, write_arm
from support import QUICK, succeeds

from reform_pl import UserError, load_policy, load_transitions
from reform_pl.data.suspects import find_spikes, find_wraps

CLONING = ["algo=bc", "steps=300", "model.hidden_dims=[32,32]", "model.batch_size=64", "model.lr=0.01"]
CLONING += ["model.flow_predicts=action", "model.flow_steps=1"]


def spoiled(folder, column, value, row=3 * 30 + 12):
    table = arm(10)
    table.loc[row, column][1] = value
    return write_arm(folder, table)


@pytest.mark.parametrize("column", ["action", "observation.state"])
@pytest.mark.parametrize("value", [32767, -999])
def test_a_spike_is_named_and_both_remedies_remove_it(column, value, tmp_path, caplog):
    load_transitions(spoiled(tmp_path, column, value))
    (message,) = caplog.messages
    assert f"{column}[1] (lift) is {value} at episode 3, frame 12" in message
    (repaired, dropped), clean = (
        (read_with(tmp_path, *one) for one in remedies(message)),
        load_transitions(write_arm(tmp_path / "clean", arm(10))),
    )
    assert (repaired.episodes, dropped.episodes) == (10, 9)
    for name in ("states", "actions", "action_low", "action_high"):
        np.testing.assert_allclose(getattr(repaired, name), getattr(clean, name), atol=30 / 9)
        assert abs(getattr(dropped, name)).max() < 75


def test_repairing_changes_no_array_of_the_users_and_stays_within_an_episode():
    states = np.repeat([0.0, 1.0], 50)[:, None] + np.linspace(0, 0.1, 100, dtype=np.float32)[:, None]
    log = {"obs": states, "action": (actions := states.astype(np.float32)), "episode": np.arange(100) // 50}
    actions[50] = 32767
    assert load_transitions(log, repair_spikes=True, reward="end").actions[50] == actions[51]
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
    assert not list(find_spikes(values)) and not list(find_wraps(values, np.zeros(rows, bool)))


@pytest.mark.parametrize(("settings", "flagged"), [([], True), (["data.repair_spikes=true"], False)])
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
    assert remedies(message) == [["data.unwrap_angles=true"]]


def test_unwrapped_angles_are_learned_and_come_back_in_the_logs_range(tmp_path):
    log, run = rolling(tmp_path / "log", -np.pi, 2 * np.pi), tmp_path / "run"
    data = ["env=custom", f"data.path={log}", "data.unwrap_angles=true", "algo.chunk=2"]
    assert "wrap" not in succeeds("train", *QUICK, *CLONING, *data, f"run_dir={run}").err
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


@pytest.mark.parametrize("column", ["action", "observation.state"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_no_number_is_refused_until_its_episode_is_left_out(column, value, tmp_path):
    with pytest.raises(UserError) as refused:
        load_transitions(spoiled(tmp_path, column, value))
    assert f"episode 3, frame 12, {column}[1] (lift)" in str(refused.value)
    assert read_with(tmp_path, *remedies(str(refused.value))[0]).episodes == 9


def test_one_remedy_serves_every_episode_with_an_empty_cell(tmp_path):
    rows = [[f"take {row // 5}", row + 0.5, row / 7] for row in range(20)]
    rows[6][1], rows[17][2] = "", ""
    (log := tmp_path / "log.csv").write_text(
        "\n".join(["episode,obs,action", *(",".join(map(str, row)) for row in rows)])
    )
    with pytest.raises(
        UserError, match=r"line 8, column obs: the cell is empty.\nThat is episode take 1, frame 1"
    ) as refused:
        load_transitions(log)
    assert read_with(log, *remedies(str(refused.value))[0]).observations[::4, 0].tolist() == [0.5, 10.5]


def test_inspect_marks_them(tmp_path):
    from reform_pl.logs.overview_figure import _entries

    found = _entries(load_transitions(spoiled(tmp_path, "observation.state", 32767)))
    assert [(name, {kind: steps.tolist() for kind, steps in marks.items()}) for name, _, marks in found] == [
        ("action[0] (pan)", {}),
        ("action[1] (lift)", {}),
        ("action[2] (elbow)", {}),
        ("observation.state[1] (lift)", {"spike": [3 * 29 + 12]}),
    ]
