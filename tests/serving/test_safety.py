import chase
import numpy as np
import pytest
from arm import JOINTS, arm_log, pose
from support import ROOT, agent_for

from reform_pl import Policy, SafePolicy, UserError, load_policy, load_transitions
from reform_pl.data.envelope import Envelope
from reform_pl.data.limits import Limits

DATA = load_transitions(arm_log(), reward="end")
FASTEST = np.float32([0.1, 0.05, 1])  # Three radians a second at 30 Hz, half of that, and a grip that snaps shut.


def test_the_envelope_of_a_known_log():
    envelope = Envelope.of(DATA)
    np.testing.assert_allclose(envelope.max_step, FASTEST, rtol=2e-3)
    np.testing.assert_allclose(envelope.actions, [[0, 1, 0], [2, 2, 1]], atol=1e-3)
    np.testing.assert_allclose(envelope.targets, [[joint, joint, 0.02] for joint in range(3)], atol=1e-3)


def test_a_rare_glitch_sets_no_limit_and_a_rare_grip_does():
    steps = np.arange(5000)
    actions = np.column_stack([np.sin(steps / 10) + (steps == 77), steps > 4000])
    data = load_transitions({"obs": np.cos(steps / 7), "action": actions})
    np.testing.assert_allclose(Envelope.of(data).max_step, [0.1, 1], rtol=1e-2)
    assert Envelope.of(data).targets == []


@pytest.mark.parametrize(("max_step", "limit"), [(None, FASTEST), (0.01, 0.01), ([0.3, 0.02, 0.1], [0.3, 0.02, 0.1])])
def test_commands_keep_to_the_range_and_the_step_across_chunks(arm_run, max_step, limit):
    policy = load_policy(arm_run)
    before = policy.act(pose(), seed=1)
    safe = SafePolicy(policy, max_step=max_step)
    commands = np.concatenate([safe.act(observation, seed) for seed, observation in enumerate(DATA.observations[::7])])
    assert (commands >= DATA.actions.min(0)).all() and (commands <= DATA.actions.max(0)).all()
    changes = abs(np.diff(commands, axis=0))
    assert (changes <= np.float32(limit) + 1e-6).all()
    np.testing.assert_allclose(changes[4::5].max(0)[:2], np.broadcast_to(limit, 3)[:2], rtol=1e-2)
    assert (policy.act(pose(), seed=1) == before).all()


def test_without_a_limit_they_are_the_policys_own(arm_run):
    policy = load_policy(arm_run)
    assert (SafePolicy(policy, max_step=np.inf).act(pose(), seed=3) == policy.act(pose(), seed=3)).all()


def test_an_episode_starts_from_where_the_arm_is(arm_run):
    safe = SafePolicy(load_policy(arm_run))
    for shoulder in (0.1, 1.9):
        safe.reset()
        assert abs(safe.act(pose(shoulder))[0, 0] - shoulder) <= 0.1001
    assert abs(safe.act(pose(), previous_action=[0.5, 1.5, 0])[0, 0] - 0.5) <= 0.1001


def test_an_angle_takes_the_short_way_through_its_seam():
    limits = Limits([2.0], [4.5], [0.2], [[0, -np.pi, 2 * np.pi, 0.0]])
    commands = limits.applied(np.float32([[-2.0], [-2.0], [-1.0]]), np.float32([3.0]))
    np.testing.assert_allclose(commands[:, 0], np.array([3.2, 3.4, 3.6]) - 2 * np.pi, atol=1e-5)


@pytest.mark.parametrize(
    ("observation", "named"),
    [
        (pose(0.3) | {"elbow": 106.0}, ["obs_elbow"]),  # Degrees.
        ({"shoulder": 1.85, "elbow": 0.3, "grip": 0}, ["obs_elbow"]),  # Swapped, and out of range.
        (pose(1.9) | {"elbow": 1.9}, ["obs_shoulder", "obs_elbow"]),  # Each is in range, but never with the other.
    ],
)
def test_a_strange_observation_is_named_once(arm_run, observation, named, caplog):
    safe = SafePolicy(load_policy(arm_run))
    for usual in DATA.observations[::5]:
        safe.act(usual)
    assert not caplog.text
    safe.act(observation), safe.act(observation)
    (message,) = caplog.messages
    assert message.split()[0] in named and "units" in message and "order" in message


def test_real_joints_in_other_units_or_another_order(real_data, caplog):
    train, held_out = load_transitions(real_data / "public" / "lerobot_v21_g1", cameras=[]).split(0.1)
    policy, usual = Policy(agent_for("bc", train)), held_out.observations[::40]

    def doubted(observations):
        return np.mean([bool((safe := SafePolicy(policy), safe.act(one))[0].warnings) for one in observations])

    assert doubted(usual) < 0.02
    assert doubted(np.degrees(usual)) == doubted(np.radians(usual)) == doubted(usual[:, ::-1]) == 1
    assert doubted(usual[:, [1, 0, *range(2, 26)]]) > 0.9


def test_a_dark_camera_is_named(caplog):
    safe = SafePolicy(Policy(agent_for("bc", load_transitions(chase.demonstrations(4), image_size=8))))
    observation = {"hand": [0, 0], **chase.observation(np.zeros(2), np.zeros(2))["images"]}
    safe.act(observation)
    assert not safe.warnings
    observation["wrist"] *= 0
    safe.act(observation)
    assert list(safe.warnings) == ["obs/wrist"]


def test_a_run_from_before_envelopes(caplog):
    policy = load_policy(ROOT / "tests" / "stored" / "v1" / "run")
    observation = np.zeros(policy.agent.units.observation_shape)
    assert (SafePolicy(policy).act(observation, seed=0) == policy.act(observation, seed=0)).all()
    assert "Give max_step" in caplog.text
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
        SafePolicy(policy).act(dict.fromkeys(JOINTS, 3e38))
    with pytest.raises(UserError, match="not a log for this policy"):
        SafePolicy(policy, data=load_transitions(chase.demonstrations(2)))
