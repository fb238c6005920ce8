import chase
import numpy as np
import onnxruntime
import pytest
import torch
from arm import JOINTS, arm_log, pose
from support import ROOT, agent_for, succeeds

from reform_pl import Policy, SafePolicy, UserError, load_policy, load_transitions
from reform_pl.data.statistics import DatasetStatistics
from reform_pl.deploy.limits import Limits

DATA = load_transitions(arm_log(), reward="end")
FASTEST = np.float32([0.1, 0.05, 1])  # Three radians a second at 30 Hz, half of that, and a grip that snaps shut.


def test_the_statistics_of_a_known_log():
    stats = DatasetStatistics.of(DATA)
    np.testing.assert_allclose(stats.max_step, FASTEST, rtol=2e-3)
    np.testing.assert_allclose(stats.actions, [[0, 1, 0], [2, 2, 1]], atol=1e-3)
    np.testing.assert_allclose(stats.targets, [[joint, joint, 0.02] for joint in range(3)], atol=1e-3)


def test_a_rare_glitch_sets_no_limit_and_a_rare_grip_does():
    steps = np.arange(5000)
    actions = np.column_stack([np.sin(steps / 10) + (steps == 77), steps > 4000])
    data = load_transitions({"obs": np.cos(steps / 7), "action": actions})
    np.testing.assert_allclose(DatasetStatistics.of(data).max_step, [0.1, 1], rtol=1e-2)
    assert DatasetStatistics.of(data).targets == []


@pytest.mark.parametrize(("max_step", "limit"), [(None, FASTEST), (0.01, 0.01), ([0.3, 0.02, 0.1], [0.3, 0.02, 0.1])])
def test_commands_keep_to_the_range_and_the_step_across_chunks(arm_run, max_step, limit):
    policy = load_policy(arm_run)
    before = policy.act(pose(), seed=1)
    safe = SafePolicy(policy, max_step=max_step)
    commands = [np.float32([list(pose().values())])]
    for seed in range(60):  # The arm lands on each command.
        commands.append(safe.act(commands[-1][-1], seed))
    commands = np.concatenate(commands)
    assert (commands >= DATA.actions.min(0)).all() and (commands <= DATA.actions.max(0)).all()
    changes = abs(np.diff(commands, axis=0))
    assert (changes <= np.float32(limit) + 1e-6).all()
    np.testing.assert_allclose(changes[::5].max(0)[:2], np.broadcast_to(limit, 3)[:2], rtol=1e-2)
    assert (policy.act(pose(), seed=1) == before).all()


def test_a_previous_action_counts_unless_the_joint_is_elsewhere(arm_run):
    safe = SafePolicy(load_policy(arm_run), max_step=0.001)
    assert abs(safe.act(pose(), previous_action=[1.01, 1.5, 0])[0, 0] - 1.01) <= 0.00101
    assert abs(safe.act(pose(), previous_action=[0.5, 1.5, 0])[0, 0] - 1) <= 0.00101


def test_a_joint_outside_the_range_is_led_back_and_not_thrown(arm_run):
    policy = load_policy(arm_run)
    for acting, shoulder in ((policy, 4), (SafePolicy(policy, tolerance=None), 4), (SafePolicy(policy), 2.9)):
        commands = acting.act(pose() | {"shoulder": shoulder}, seed=0)
        np.testing.assert_allclose(commands[:, 0], shoulder - 0.1 * np.arange(1, 6), atol=1e-3)


def test_a_parked_joint_is_not_thrown_either():
    log = {key: values for key, values in arm_log().items() if "grip" not in key}
    data = load_transitions(log | {"obs_wrist": np.full(480, 0.7), "action_wrist": np.full(480, 0.7)})
    command = Policy(agent_for("bc", data)).act([1, 1.5, 2.7])
    assert 2.6 < command[2] < 2.7


@pytest.mark.parametrize("form", ["onnx", "pt2"])
def test_an_export_keeps_to_the_limits_that_need_no_memory(arm_run, form, tmp_path):
    policy, observations = load_policy(arm_run), np.float32([[4, 1.5, 0], *DATA.observations[::20]])
    succeeds("export", f"run={arm_run}", f"out={tmp_path}/policy.{form}")
    inputs = {"observation": observations, "noise": policy.draw_noise(len(observations), seed=0)}
    if form == "onnx":
        actions = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)[0]
    else:
        actions = torch.export.load(tmp_path / "policy.pt2").module()(*map(torch.tensor, inputs.values())).numpy()
    assert set(actions[..., 2].flat) == {0, 1}
    assert (abs(np.diff(actions, axis=1, prepend=observations[:, None]))[..., :2] <= FASTEST[:2] + 1e-5).all()
    assert abs(load_policy(arm_run, limits=False).act(observations[0])[0, 0] - 4) >= 2


def test_an_action_with_two_values_is_one_of_them():
    rng = np.random.default_rng(0)
    actions = np.column_stack(
        [rng.normal(size=99), 2 * (rng.random(99) < 0.5), np.where(rng.random(99) < 0.5, 0.1, 0.7)]
    )
    policy = Policy(agent_for("bc", load_transitions({"obs": rng.normal(size=99), "action": actions}), "algo.chunk=3"))
    commands = policy.act(np.zeros((200, 1)), seed=0).reshape(-1, 3).T
    assert len(set(commands[0])) > 99 and set(commands[1]) == {0, 2} and set(commands[2]) == set(np.float32([0.1, 0.7]))


def test_an_angle_takes_the_short_way_where_it_wraps():
    limits = Limits([2.0], [4.5], [0.2], [[0, -np.pi, 2 * np.pi, 0.0]])
    commands = limits.applied(np.float32([[-2.0], [-2.0], [-1.0]]), previous=np.float32([3.0]))
    np.testing.assert_allclose(commands[:, 0], np.array([3.2, 3.4, 3.6]) - 2 * np.pi, atol=1e-5)


@pytest.mark.parametrize("observation", [pose(0.3) | {"elbow": 106.0}, {"shoulder": 1.85, "elbow": 0.3, "grip": 0}])
def test_an_observation_in_other_units_or_another_order_gets_no_action(arm_run, observation):
    safe = SafePolicy(load_policy(arm_run))
    with pytest.raises(UserError, match=r"obs_elbow is .* units and .* order .* tolerance"):
        safe.act(observation)
    assert safe.act(pose()).shape == (5, 3)


def test_entries_that_never_went_together_are_named_once(arm_run, caplog):
    safe = SafePolicy(load_policy(arm_run))
    for usual in DATA.observations[::5]:
        safe.act(usual)
    assert not caplog.text
    safe.act(pose(1.9) | {"elbow": 1.9}), safe.act(pose(1.9) | {"elbow": 1.9})
    (message,) = caplog.messages
    assert message.split()[0] in ("obs_shoulder", "obs_elbow")


def test_real_joints_in_other_units_or_another_order(real_data):
    train, held_out = load_transitions(real_data / "public" / "lerobot_v21_g1", cameras=[]).split(0.1)
    safe, usual = SafePolicy(Policy(agent_for("bc", train))), held_out.observations[::40]

    def is_refused(observation):
        try:
            return safe.act(observation) is None
        except UserError:
            return True

    assert not any(map(is_refused, usual))
    for wrong in (np.degrees(usual), np.radians(usual), usual[:, ::-1], usual[:, [1, 0, *range(2, 26)]]):
        assert all(map(is_refused, wrong))


def test_a_black_or_frozen_camera_gets_no_action():
    safe = SafePolicy(Policy(agent_for("bc", load_transitions(chase.demonstrations(4), image_size=8))))
    observation = {"hand": [0, 0], **chase.observation(np.zeros(2), np.zeros(2))["images"]}
    for _ in range(40):  # Nothing moves, so nothing is wrong.
        safe.act(observation)
    with pytest.raises(UserError, match="same picture 41 times"):
        safe.act(observation | {"hand": [0.5, 0]})
    safe.reset()
    with pytest.raises(UserError, match="obs/wrist is black"):
        safe.act(observation | {"wrist": 0 * observation["wrist"]})


def test_bars_that_a_client_has_added_are_taken_off():
    frames = np.random.default_rng(0).integers(1, 256, (9, 24, 32, 3), np.uint8)
    log = {"obs/top": frames, "obs/hand": np.arange(9.0), "action": np.linspace(0, 1, 9)}
    policy = Policy(agent_for("bc", load_transitions(log, image_size=8)))
    plain, padded = (
        policy.prepared({"hand": 0, "top": one}) for one in (frames[0], np.pad(frames[0], [(4, 4), (0, 0), (0, 0)]))
    )
    assert (plain == padded).all()


def test_a_run_from_with_no_stored_steps_needs_a_limit():
    policy = load_policy(ROOT / "tests" / "stored" / "v1" / "run")
    observation = np.zeros(policy.agent.preprocessor.observation_shape)
    with pytest.raises(UserError, match="Give max_step"):
        SafePolicy(policy)
    assert (SafePolicy(policy, max_step=np.inf).act(observation, seed=0) == policy.act(observation, seed=0)).all()
    safe = SafePolicy(policy, max_step=0.001)
    assert abs(safe.act(observation) - safe.act(observation)).max() <= 0.00101


def test_mistakes(arm_run):
    policy = load_policy(arm_run)
    for max_step in (0, [1, 2], "fast", np.nan):
        with pytest.raises(UserError, match="one positive number, or 3"):
            SafePolicy(policy, max_step=max_step)
    with pytest.raises(UserError, match="is a batch"):
        SafePolicy(policy).act(DATA.observations[:2])
    with pytest.raises(UserError, match="no finite action"):
        SafePolicy(policy, tolerance=None).act(dict.fromkeys(JOINTS, 3e38))
    with pytest.raises(UserError, match="not a log for this policy"):
        SafePolicy(policy, data=load_transitions(chase.demonstrations(2)))


def test_a_parked_joint_that_rests_a_tick_away_is_not_odd():
    tick, rng = 2 * np.pi / 4096, np.random.default_rng(0)
    data = load_transitions(arm_log() | {"obs_wrist": 0.7 + tick * (rng.random(480) < 0.01)})
    safe = SafePolicy(Policy(agent_for("bc", data)))
    safe.act(pose() | {"wrist": 0.7 - 2 * tick})
    assert not safe.warnings
