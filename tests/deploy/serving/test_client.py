"""The client and a real session, over a link whose delay is on a clock of our own."""

from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
from arm import pose

from reform_pl import Client, SafePolicy, UserError, load_policy, load_transitions
from reform_pl.deploy.limits import Limits
from reform_pl.deploy.serving.recorder import Recorder
from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.starting import _warm_up, description, recorded_layout
from reform_pl.deploy.serving.wire import packed, unpacked


class Link:
    """Stands in for the socket, the sending thread and `time`."""

    def __init__(self, safe, delay, recorder):
        self.now, self.delay, self.session, self.asked = 0.0, delay, Session(safe, 0, 5, recorder), 0
        about = description(safe) | {"format_version": 1, "pause": 5, "recording": bool(recorder)}
        self.frames = deque([(0, packed(about))])

    def monotonic(self):
        return self.now

    time = monotonic

    def sleep(self, seconds):
        self.now += seconds

    def submit(self, function, *arguments):
        function(*arguments)

    def send(self, frame):
        try:
            answer = self.session.answer(unpacked(frame))
        except UserError as error:
            answer = str(error)
        if answer:
            self.asked += 1
            self.frames.append((self.now + self.delay, answer if isinstance(answer, str) else packed(answer)))

    def recv(self, seconds):
        if not self.frames or self.frames[0][0] > self.now + seconds:
            self.now += seconds
            raise TimeoutError
        self.now = max(self.now, self.frames[0][0])
        return self.frames.popleft()[1]


@pytest.fixture
def linked(arm_run, monkeypatch):
    def link(delay, max_step=None, folder=None, act=None):
        policy = load_policy(arm_run)
        if act:
            policy.act = act
        safe = SafePolicy(policy, max_step=max_step)
        link = Link(safe, delay, recorder := folder and Recorder(folder, recorded_layout(safe)))
        for name, value in {"_connected": lambda url: link, "ThreadPoolExecutor": lambda _: link, "time": link}.items():
            monkeypatch.setattr(f"reform_pl.deploy.serving.client.{name}", value)
        monkeypatch.setattr("reform_pl.deploy.serving.session.time", link)
        return Client(), link, recorder

    return link


def drive(client, ticks):
    commands = []
    for tick in range(ticks):
        commands.append(client.act(pose(tick / 100)))
        client.wait()
    return np.array(commands)


@pytest.mark.parametrize(("delay", "most_asked"), [(0.001, 31), (0.05, 90), (0.1, 90), (0.13, 90)])
def test_each_tick_has_the_action_that_was_meant_for_it(linked, delay, most_asked):
    def ahead(observation, *_, **__):
        return np.float32([[observation[0] + step / 100, 1.5, 0] for step in range(5)])

    client, link, _ = linked(delay, np.inf, act=ahead)
    np.testing.assert_allclose(drive(client, 90)[:, 0], np.arange(90) / 100, atol=1e-6)
    assert client.missed == 0 and link.asked <= most_asked
    assert link.now == pytest.approx(delay + 3)


def test_steps_are_limited_where_chunks_are_cut_and_joined(linked):
    client, *_ = linked(0.1, 0.01)
    commands = [list(pose().values())]
    for _ in range(60):
        commands.append(client.act(commands[-1]))
        client.wait()
    assert abs(np.diff(commands, axis=0)).max() == pytest.approx(0.01, abs=1e-6)


def test_no_tick_leads_a_blocked_joint_by_more_than_the_limit(linked):
    client, *_ = linked(0.1, act=lambda *_, **__: np.float32([[2, 1, 0]] * 5))
    for _ in range(20):
        assert client.act(pose())[0] == pytest.approx(1.1, abs=1e-3)
        client.wait()


@pytest.mark.parametrize(("elbow", "cause"), [(90, "obs_elbow is 90"), (np.nan, "obs_elbow is .*NaN")])
def test_a_bad_observation_raises_and_the_client_goes_on(linked, elbow, cause, tmp_path):
    client, *_ = linked(0.05, folder=tmp_path)
    drive(client, 7)
    with pytest.raises(UserError, match=cause):
        for _ in range(6):
            assert abs(client.act(pose() | {"elbow": elbow})[1] - elbow) < 0.06
            client.wait()
    np.testing.assert_allclose(drive(client, 9)[:, 0], np.arange(9) / 100, atol=0.1001)


def test_a_delay_beyond_the_chunk_is_counted_and_silence_raises(linked):
    client, link, _ = linked(0.3)
    drive(client, 30)
    assert client.missed >= 4
    link.delay = 60
    with pytest.raises(TimeoutError, match="Stop the robot"):
        drive(client, 10)


def test_a_new_episode_takes_nothing_from_the_last(linked):
    client, link, _ = linked(0.1)
    for end in (client.end_episode, lambda: link.sleep(6)):
        drive(client, 12)
        end()
        assert client.act(pose(1.9))[0] >= 1.79
        client.end_episode()


def test_a_recording_has_each_tick_and_knows_failures(linked, tmp_path):
    client, link, recorder = linked(0.1, folder=tmp_path)
    commands = [drive(client, 20)]
    client.end_episode(pose(0.2), success=True)
    commands.append(drive(client, 11)[:-1])
    link.sleep(60)  # Someone judges it.
    client.end_episode(success=False)
    recorder.write()
    for reward in ("end", "success"):
        data = load_transitions(tmp_path, reward=reward)
        assert (data.actions == np.concatenate(commands)).all()
        np.testing.assert_allclose(data.next_observations[:, 0], np.r_[1:21, 1:11] / 100, atol=1e-6)
        assert np.flatnonzero(data.masks == 0).tolist() == [19] and data.episodes == 2


def test_only_an_explicit_success_counts_and_a_bad_last_observation_loses_no_verdict(linked, tmp_path):
    client, link, recorder = linked(0.1, folder=tmp_path)
    for end in (client.end_episode, lambda: link.sleep(6), lambda: client.end_episode(pose(np.nan), success=True)):
        drive(client, 12)
        end()
    drive(client, 12)  # And then the connection drops.
    recorder.write()
    data = load_transitions(tmp_path, reward="end")
    assert data.masks[data.episode_ends].tolist() == [1, 1, 0, 1]


def test_mistakes(linked):
    client, *_ = linked(0)
    with pytest.raises(UserError, match="not this set"):
        client.act({"shoulder": {1}})
    client.rate = None
    with pytest.raises(UserError, match="has no rate"):
        client.wait()


@pytest.mark.parametrize("key", ["goal", "task"])
def test_a_new_goal_or_task_drops_what_was_planned_for_the_last(linked, key):
    client, link, _ = linked(delay=0.05, max_step=10)
    client.metadata |= {"takes_goal": True, "tasks": ["a", "b"]}
    client._limits = Limits([-9] * 3, [9] * 3, [99] * 3)

    def answer(message):
        wanted = float(np.ravel(message.get("goal", message.get("prompt")))[0])
        return {"actions": np.full((5, 3), wanted, np.float32), "goal_reached": wanted == 1}

    link.session.answer, goal, found = answer, np.ones(3), []
    for tick in range(12):
        goal[:] = 1 + (tick >= 7)  # In place, as a robot's loop may change it.
        found.append((client.act(pose(), **{key: goal if key == "goal" else int(goal[0])})[0], client.goal_reached))
        client.wait()
    assert found == [(1, True)] * 7 + [(2, False)] * 5


def test_a_policy_that_is_too_slow_for_the_timeout_is_refused_at_the_start(arm_run, monkeypatch):
    safe = SafePolicy(load_policy(arm_run), tolerance=None)
    link, act = Link(safe, 0, None), safe._unlimited.act
    link.close = lambda: None
    monkeypatch.setattr("reform_pl.deploy.serving.starting.time", SimpleNamespace(perf_counter=link.monotonic))
    monkeypatch.setattr("reform_pl.deploy.serving.client._connected", lambda _: link)
    # As a plan is: quick for what it has seen before.
    safe._unlimited.act = lambda seen, *more, **named: (link.sleep(8 * seen.any()), act(seen, *more, **named))[1]
    about = unpacked(link.frames.pop()[1])
    about["slowest_seconds"] = _warm_up(link.session, about)
    link.frames.extend([(0, packed(about))] * 2)
    with pytest.raises(UserError, match=r"can take 8 s .* timeout=12\)"):
        Client()
    assert Client(timeout=12).metadata["slowest_seconds"] == 8
