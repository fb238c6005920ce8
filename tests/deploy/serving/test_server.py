"""The real command on loopback, with frames that are made here as openpi's client makes them."""

import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection

import msgpack
import numpy as np
import pyarrow as pa
import pytest
import torch
from arm import pose, serving
from support import blocks, checkpoint_of, refusal
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from reform_pl import Client, SafePolicy, UserError, load_policy, load_transitions
from reform_pl.deploy.serving.server import key_for
from reform_pl.deploy.serving.server import refusal as refused

KEY = "open sesame"


def array(values, dtype=np.float32):
    values = np.asarray(values, dtype)
    return {b"__ndarray__": True, b"data": values.tobytes(), b"dtype": values.dtype.str, b"shape": values.shape}


GOOD = msgpack.packb({"observation": array([1, 1.5, 0]), "prompt": "wave"})


@contextmanager
def connected(url, key=KEY, **options):
    headers = {"Authorization": f"Api-Key {key}"} if key else None
    with connect(url, additional_headers=headers, proxy=None, compression=None, **options) as connection:
        connection.metadata = msgpack.unpackb(connection.recv(10))
        yield connection


def actions_from(connection, frame=GOOD):
    connection.send(frame)
    answer = msgpack.unpackb(connection.recv(10))
    assert answer["server_timing"]["infer_ms"] > 0
    tagged = answer["actions"]
    return np.frombuffer(tagged[b"data"], tagged[b"dtype"]).reshape(tagged[b"shape"])


def stall(stack, url, key):
    """Sends without reading, until the server's answers have filled every buffer and it reads no more."""
    raw = stack.enter_context(socket.socket())
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    raw.connect(("127.0.0.1", int(url.rpartition(":")[2])))
    raw.sendall(
        b"GET / HTTP/1.1\r\nHost: here\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
        + f"Sec-WebSocket-Key: {'A' * 22}==\r\nAuthorization: Api-Key {key}\r\n\r\n".encode()
    )
    assert b" 101 " in raw.recv(64)
    raw.settimeout(0.2)
    with suppress(TimeoutError):
        raw.sendall(100_000 * (bytes([0x82, 0x80 | len(GOOD), 0, 0, 0, 0]) + GOOD))
    return raw


@pytest.fixture(scope="module")
def url(arm_run):
    with serving(arm_run, "seed=7", "max_message_mb=1", key=KEY) as (_, url):
        yield url


def test_it_speaks_first_and_answers_with_safe_commands(url, arm_run):
    with connected(url) as connection:
        about, served = connection.metadata, actions_from(connection)
        joined = np.concatenate([served, *(actions_from(connection) for _ in range(5))])
    assert list(about["observations"]) == ["obs_shoulder", "obs_elbow", "obs_grip"]
    assert about["observations"]["obs_elbow"]["shape"] == [1]
    assert about["observations"]["obs_elbow"]["high"] == pytest.approx([2], abs=0.03)
    assert about["action_names"] == ["action_shoulder", "action_elbow", "action_grip"]
    assert about["action_high"] == pytest.approx([2, 2, 1], abs=1e-3)
    assert (about["chunk"], about["rate"], about["max_message_bytes"]) == (5, 30, 1_000_000)
    np.testing.assert_allclose(served, SafePolicy(load_policy(arm_run)).act(pose(), seed=7), atol=1e-6)
    assert (abs(joined[::5] - [1, 1.5, 0]) <= np.array(about["limits"]["max_step"]) + 1e-6).all()


def test_health_needs_no_key(url):
    (http := HTTPConnection(url.removeprefix("ws://"))).request("GET", "/healthz")
    assert http.getresponse().read() == b"OK\n"


@pytest.mark.parametrize("key", [None, "wrong", KEY + "!"])
def test_a_wrong_key(url, key, monkeypatch):
    with pytest.raises(InvalidStatus, match="401"), connected(url, key):
        pass
    monkeypatch.setenv("REFORM_PL_API_KEY", key or "")
    with pytest.raises(UserError, match="missing or wrong"):
        Client(url)


BAD = {
    "too large: the limit is 1,000,000 bytes": msgpack.packb({"observation": array(np.zeros(3_000_000))}),
    "text frame": "hello",
    "not valid msgpack": GOOD[:-9],
    "not valid msgpack (unpack": pickle.dumps({"observation": [1, 2, 3]}),
    "must be a dict": msgpack.packb([1, 2, 3]),
    "separate values": msgpack.packb({"observation": np.zeros((300, 400), int).tolist()}),
    "neither numbers nor text": msgpack.packb({"observation": array([1, 2, 3]) | {b"dtype": "O"}}),
    "12 bytes do not make float32 of shape [4]": msgpack.packb({"observation": array([1, 2, 3]) | {b"shape": [4]}}),
    "has no dtype": msgpack.packb({"observation": {b"__ndarray__": True}}),
    "msgpack-numpy": msgpack.packb({"observation": {b"nd": True}}),
}
UNUSABLE = {
    "obs_elbow is 90, and in the log": msgpack.packb(pose() | {"elbow": 90}),
    "shape (4,), but the policy takes 3": msgpack.packb({"observation": array([1, 2, 3, 4])}),
    "is a batch": msgpack.packb({"observation": array(np.ones((2, 3)))}),
    "obs_elbow is NaN": msgpack.packb(pose() | {"elbow": np.nan}),
    "has no obs_grip": msgpack.packb({"shoulder": 1, "elbow": 1}),
    "Did you mean obs_elbow": msgpack.packb(pose() | {"obs_elbo": 1}),
    "previous_action must be 3": msgpack.packb(pose() | {"previous_action": [1, 2]}),
    "reward must be one finite number": msgpack.packb(pose() | {"reward": "good"}),
}


def test_a_bad_frame_is_told_its_cause_and_stops_no_one_else(url):
    with connected(url) as other:
        for cause, frame in BAD.items():
            with connected(url) as connection:
                connection.send(frame)
                assert cause in connection.recv(10)
                with pytest.raises(ConnectionClosed) as closed:
                    connection.recv(10)
            assert closed.value.rcvd.code == (1009 if "too large" in cause else 1011)
            assert actions_from(other).shape == (5, 3)


def test_an_observation_that_cannot_be_used_gets_an_error_and_the_connection_survives(url):
    with connected(url) as connection:
        for cause, frame in UNUSABLE.items():
            connection.send(frame)
            assert cause in connection.recv(10)
            assert actions_from(connection).shape == (5, 3)


def test_after_a_reset_that_it_was_not_told_of_the_arm_starts_from_where_it_is(url):
    with connected(url) as connection:
        for shoulder in (0.1, 1.9, 0.1):
            assert abs(actions_from(connection, msgpack.packb(pose(shoulder)))[0, 0] - shoulder) <= 0.1001


SLOW = """
import time
from reform_pl import SafePolicy
act = SafePolicy.act
SafePolicy.act = lambda self, *a, **k: time.sleep(0.08 if self.tolerance else 0) or act(self, *a, **k)
"""


def test_a_verdict_behind_slow_requests_is_not_lost(arm_run, tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text(SLOW)
    monkeypatch.syspath_prepend(tmp_path)
    with serving(arm_run, f"record={tmp_path}/day", "plugin=slow") as (process, url):
        for success in (False, True, False):
            with Client(url, rate=1000, timeout=20) as client:
                [client.act(pose(tick / 100)) for tick in range(8)]
                client.end_episode(pose(0.08), success=success)
        with connected(url, None) as connection:  # This one does not wait for its answers.
            for message in [pose()] * 4 + [{"done": True, "wanted": False, "success": True}]:
                connection.send(msgpack.packb(message))
        time.sleep(0.5)
        process.stop(signal.SIGTERM)
    verdicts = [
        pa.ipc.open_stream(path).read_all()["success"][-1].as_py() for path in sorted(tmp_path.glob("day/*.arrows"))
    ]
    assert verdicts == [False, True, False, True]


def test_clients_that_stall_or_vanish_stop_no_one_else(url):
    with ExitStack() as stack:
        stack.enter_context(socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))).sendall(b"GET /")
        half = stack.enter_context(connected(url, close_timeout=0))
        half.socket.sendall(bytes([0x82, 0x80 | 100, 0, 0, 0, 0, 1]))
        raw, other = stall(stack, url, KEY), stack.enter_context(connected(url))
        assert actions_from(other).shape == (5, 3)
        raw.close()
        assert actions_from(other).shape == (5, 3)


def test_the_client_needs_no_torch_and_is_warned(url):
    program = f"""
import os, sys
os.environ["REFORM_PL_API_KEY"] = {KEY!r}
from reform_pl import Client
with Client({url!r}) as client:
    print(client.act(dict(shoulder=1.9, elbow=1.9, grip=0)).shape)
assert not {{"torch", "hydra", "pydantic", "gymnasium"}} & set(sys.modules)
"""
    python = os.environ.get("REFORM_PL_TEST_CLIENT", sys.executable)  # One with the client alone, such as a Jetson's.
    done = subprocess.run([python, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout == "(3,)\n" and "never goes with" in done.stderr


def test_openpis_own_client_as_the_manual_has_it(url):
    if not (python := os.environ.get("REFORM_PL_TEST_OPENPI")):
        pytest.skip("REFORM_PL_TEST_OPENPI does not name a Python that has openpi-client")
    example = blocks("robot.md", "python")[1].replace("8000", f"{url.rpartition(':')[2]}, api_key={KEY!r}")
    program = f"class robot: observe = lambda: {pose()}\n{example}print(actions.shape)"
    env = os.environ | {"no_proxy": "127.0.0.1"}
    assert subprocess.check_output([python, "-c", program], env=env, text=True, timeout=60) == "(5, 3)\n"


def test_a_run_with_no_stored_steps_gets_its_limits_from_its_log(arm_run, tmp_path):
    checkpoint = checkpoint_of(run := shutil.copytree(arm_run, tmp_path / "run"))
    stored = (dataset := checkpoint["hyper_parameters"]["dataset"])["stats"]
    dataset["stats"] = {"actions": stored["actions"], "max_step": []}  # As the migration leaves such a run.
    del dataset["schema"]["limited"]
    torch.save(checkpoint, run / "checkpoints" / "last.ckpt")
    with serving(run) as (_, url), connected(url, None) as connection:
        assert connection.metadata["limits"]["max_step"] == stored["max_step"]


def test_sigterm_ends_it_with_all_recorded_and_no_word_of_the_key(arm_run, tmp_path):
    with serving(arm_run, f"record={tmp_path}", "play=1", key=KEY) as (process, url), ExitStack() as stack:
        with pytest.raises(InvalidStatus), connected(url, "a guess"):
            pass
        connection = stack.enter_context(connected(url))
        commanded = np.concatenate([actions_from(connection) for _ in range(10)])
        stall(stack, url, KEY)
        code, output = process.stop(signal.SIGTERM), process.output
        with pytest.raises(ConnectionClosed, match="1001"):
            connection.recv(10)
    assert code == 0 and "Stopped." in output
    assert not any(word in output for word in (KEY, "a guess", "Traceback"))
    assert (load_transitions(tmp_path, episode_ids=[0]).actions == commanded[:-1]).all()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "robot.example", ""])
def test_another_address_needs_a_key(host, monkeypatch):
    monkeypatch.setattr("reform_pl.deploy.serving.server.Server.run", lambda *_: pytest.fail("Nothing may be bound."))
    monkeypatch.setenv("REFORM_PL_API_KEY", " ")
    assert "needs a key. Set REFORM_PL_API_KEY" in refusal("serve", "run=none", f"host='{host}'")
    monkeypatch.setenv("REFORM_PL_API_KEY", "secret\n")
    assert key_for(host) == "secret"


def test_loopback_needs_none_but_a_web_page_does(monkeypatch):
    monkeypatch.delenv("REFORM_PL_API_KEY", raising=False)
    assert [key_for(host) for host in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    assert refused(None, [], []) is refused(None, [], ["http://localhost:8000"]) is None
    assert refused(None, [], ["https://robot.example"])[0] == refused(None, [], ["null"])[0] == 403


def test_mistakes(url, arm_run, monkeypatch):
    monkeypatch.setattr("gc.freeze", lambda: None)
    assert "Cannot listen" in refusal("serve", f"run={arm_run}", f"port={url.rpartition(':')[2]}")
    assert "more than the 5 actions" in refusal("serve", f"run={arm_run}", "play=6")
    assert "holds other files" in refusal("serve", f"run={arm_run}", f"record={arm_run.parent}")
    assert "max_step" in refusal("serve", f"run={arm_run}", "max_step=-1")
