"""Measures a run behind `serve`, for docs/robot.md: python experiments/serving.py RUN OUT.json OPENPI_PYTHON [PART...]

OPENPI_PYTHON is the Python of an environment that has openpi-client, and the typing_extensions that it forgets.
The parts `delayed` and `cost` want an idle machine. Parts that OUT.json has already are kept.
"""

import asyncio
import json
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
from websockets.sync.client import connect

from reform_pl import Client, Policy
from reform_pl.deploy.serving.wire import packed, unpacked
from reform_pl.envs.simulator import SeededEpisodes
from reform_pl.evaluation.rollouts import Rollouts
from reform_pl.runs.folder import provenance
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import write_json
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.threads import torch_threads

EPISODES, SEED, RATE, DELAY, CALLS = 50, 1, 30, 0.1, 100_000
# Observations come in, and actions go out, through pipes. One connection serves all episodes, and is told of no end.
OPENPI = """
import sys
from openpi_client import action_chunk_broker, msgpack_numpy, websocket_client_policy
remote = websocket_client_policy.WebsocketClientPolicy(sys.argv[1])
policy = action_chunk_broker.ActionChunkBroker(remote, remote.get_server_metadata()["chunk"])
for observation in msgpack_numpy.Unpacker(sys.stdin.buffer.raw):
    answer = policy.infer(observation) if observation else policy.reset()
    print(answer["actions"].tolist() if answer else [], flush=True)
"""


@contextmanager
def served(run: StoredRun) -> Iterator[tuple[int, str]]:
    command = [sys.executable, "-m", "reform_pl.serve", f"run={run.path}", "port=0", f"seed={SEED}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.pid, next(line for line in server.stdout if line.startswith("Listening")).split()[-1]
        finally:
            server.terminate()
            server.wait()


def behind_a_delay(url: str) -> str:
    """The address of a relay that holds back all bytes for half of DELAY, each way."""

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while content := await reader.read(1 << 20):
            loop.call_later(DELAY / 2, writer.write, content)
        loop.call_later(DELAY / 2, writer.close)

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        back, onward = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        await asyncio.gather(carry(reader, onward), carry(back, writer))

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"


def success(run: StoredRun, act: Callable[[Any], Any], end: Callable[[], Any], looks_every: int = 1) -> float:
    """In the episodes of `evaluate`, with observations as the simulator itself gives them."""
    successes = []
    with SeededEpisodes(run.simulator()._make()) as env:
        env.unwrapped.looks_every = looks_every
        for episode in range(EPISODES):
            (observation, _), over, solved = env.reset(seed=derive_seed(SEED, "episode", episode)), False, False
            while not over:
                observation, _, terminated, truncated, info = env.step(np.float32(act(observation)))
                over, solved = terminated or truncated, solved or info["success"]
            successes.append(solved)
            end()
    return float(np.mean(successes))


def named(observation: Any) -> dict[str, Any]:
    return observation if isinstance(observation, dict) else {"observation": observation}


def evaluate(run: StoredRun) -> dict[str, Any]:
    with closing(Rollouts(run.simulator(), EPISODES, envs=1)) as rollouts:
        return {"success": rollouts.score(Policy(run.agent), SEED)["success"]}


def openpi(run: StoredRun) -> dict[str, Any]:
    with (
        served(run) as (_, url),
        subprocess.Popen([sys.argv[3], "-c", OPENPI, url], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client,
    ):

        def act(observation: Any) -> Any:
            client.stdin.write(packed(named(observation)))
            client.stdin.flush()
            return json.loads(client.stdout.readline())

        return {"success": success(run, act, lambda: act({}), run.agent.options.played)}


def delayed(run: StoredRun) -> dict[str, Any]:
    """In real time."""
    with served(run) as (_, url), Client(behind_a_delay(url), rate=RATE) as client:
        waits: list[list[float]] = [[]]

        def act(observation: Any) -> np.ndarray:
            if waits[-1]:
                client.wait()
            started, action = time.perf_counter(), client.act(observation)
            waits[-1].append(time.perf_counter() - started)
            return action

        started, solved = time.perf_counter(), success(run, act, lambda: (client.end_episode(), waits.append([])))
        later = [wait for episode in waits for wait in episode[1:]]
        found = {"success": solved, "ticks": len(later), "missed": client.missed, "longest_act_ms": 1000 * max(later)}
        return found | {"seconds": time.perf_counter() - started}


def cost(run: StoredRun) -> dict[str, Any]:
    """A round trip against `act` in this process, in turn."""
    with run.simulator()._make() as env:
        observation, policy = named(env.reset(seed=0)[0]), Policy(run.agent)
    with served(run) as (_, url), connect(url, compression=None, proxy=None) as socket, torch_threads(1):
        socket.recv()

        def call() -> None:
            socket.send(packed(observation))
            unpacked(socket.recv())

        def milliseconds(function: Callable[[], Any]) -> float:
            started = time.perf_counter()
            function()
            return 1000 * (time.perf_counter() - started)

        first = milliseconds(call)
        pairs = [(milliseconds(lambda: policy.act(observation)), milliseconds(call)) for _ in range(2000)]
        act, trip = map(median, zip(*pairs, strict=True))
        return {"act_ms": act, "round_trip_ms": trip, "first_round_trip_ms": first, "added_ms": trip - act}


def memory(run: StoredRun) -> dict[str, Any]:
    with run.simulator()._make() as env:
        frame, megabytes = packed(named(env.reset(seed=0)[0])), []
    with served(run) as (pid, url), connect(url, compression=None, proxy=None) as socket:
        socket.recv()
        for count in range(1, CALLS + 1):
            socket.send(frame)
            socket.recv()
            if count % (CALLS // 10) == 0:
                megabytes.append(psutil.Process(pid).memory_info().rss / 1e6)
    return {"calls": CALLS, "megabytes": megabytes}


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    stored, out = StoredRun(Path(sys.argv[1])), Path(sys.argv[2])
    parts = {part.__name__: part for part in (evaluate, openpi, delayed, cost, memory)}
    for name in sys.argv[4:] or parts:
        if name not in (found := json.loads(out.read_text()) if out.exists() else {}):
            found = {name: parts[name](stored)} | (json.loads(out.read_text()) if out.exists() else {})
            write_json(out, found | {"run": stored.description, "episodes": EPISODES, **provenance()})
        print(name, found[name])
