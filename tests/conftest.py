import copy
import gc
import http.server
import logging
import os
import threading
from pathlib import Path

import pytest

from reform_pl import UserError
from reform_pl.envs.rendering import ensure_renderer
from reform_pl.storage.files import locked
from reform_pl.utils.console import silence_third_parties

# They are named after all that they are made from, so one run of the tests can leave them to the next.
KERNELS = Path(__file__).parents[1] / ".pytest_cache" / "kernels"
# Read when torch is imported. A thread that spins while it waits takes the core from the other test process.
os.environ["OMP_WAIT_POLICY"] = "passive"


@pytest.fixture(autouse=True, scope="session")
def isolated(tmp_path_factory):
    """No test reaches the network or the user's caches, and parallel test processes do not fight over cores."""
    import torch  # Here, since the process that starts the workers reads this file too.

    cache = tmp_path_factory.mktemp("cache")
    KERNELS.mkdir(parents=True, exist_ok=True)
    (cache / "kernels").symlink_to(KERNELS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REFORM_PL_OFFLINE", "1")
        patch.setenv("REFORM_PL_CACHE", str(cache))
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setattr("reform_pl.envs.ogbench.suite.OFFICIAL_CACHE", str(tmp_path_factory.mktemp("official")))
        patch.setattr("os.fsync", lambda _: None)  # No test cuts the power.
        torch.set_num_threads(1)
        gc.freeze()  # Each full collection would go through all that torch has imported.
        gc.set_threshold(20_000)
        yield


@pytest.fixture(autouse=True, scope="session")
def ogbench_worlds_built_once():
    """Hundreds of runs would each build the same world twice: for its spaces, and for the same file's rewards."""
    from reform_pl.envs.ogbench import suite
    from reform_pl.envs.simulator import Simulator

    known, read_ogbench, spaces = {}, suite.read_ogbench, Simulator.spaces

    def once(key, function, *arguments):
        known[key] = known.get(key) or function(*arguments)
        return copy.deepcopy(known[key])

    def read(path, task):
        return read_ogbench(path, task) if task.is_visual else once((path.read_bytes(), task), read_ogbench, path, task)

    def shapes(simulator):
        is_plain = simulator.suite == "ogbench" and simulator.can_share_a_process
        return once(repr(simulator), spaces, simulator) if is_plain else spaces(simulator)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(suite, "read_ogbench", read)
        patch.setattr(Simulator, "spaces", shapes)
        yield


@pytest.fixture(autouse=True)
def quiet():
    silence_third_parties()


@pytest.fixture
def caplog(caplog):
    """Warnings alone, whether or not an earlier command in this process has turned remarks on."""
    caplog.handler.setLevel(logging.WARNING)
    return caplog


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("REFORM_PL_TEST_DATA")
    if not folder:
        pytest.skip("REFORM_PL_TEST_DATA does not name a folder of real datasets")
    return Path(folder)


@pytest.fixture(scope="session")
def cube_file(tmp_path_factory):
    """Two episodes of cube-single-noisy from the real simulator, with a validation file beside them."""
    from reform_pl.envs.ogbench.collecting import collect
    from reform_pl.envs.ogbench.env import OGBenchTask

    folder = tmp_path_factory.getbasetemp()
    path = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cube" / "cube-single-noisy-v0.npz"
    with locked(path.parent.with_suffix(".lock")):  # The workers of a run share it.
        if not path.exists():
            collect(OGBenchTask.parse(path.stem), path, episodes=2, seed=0, workers=1)
    return path


@pytest.fixture(scope="session")
def renderer():
    try:
        ensure_renderer()
    except UserError as error:
        pytest.skip(str(error))


@pytest.fixture
def server(monkeypatch):
    """A loopback server. `files` maps names to bytes; `faults` are what the next requests get in their place."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            fault = httpd.faults.pop(0) if httpd.faults else None
            body = httpd.files.get(self.path.rpartition("/")[2])
            if fault == "silence":
                done.wait(5)
                return
            if body is None or isinstance(fault, int):
                self.send_error(fault or 404)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Type", "text/html" if fault == "page" else "application/octet-stream")
            self.end_headers()
            if fault == "slow":
                done.wait(0.3)
            self.wfile.write(body[: len(body) // 2] if fault == "short" else body)

        def log_message(self, *args):
            pass

    done = threading.Event()
    httpd = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    httpd.files, httpd.faults, httpd.requests = {}, [], []
    httpd.url = f"http://127.0.0.1:{httpd.server_port}"
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.delenv("REFORM_PL_OFFLINE")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield httpd
    done.set()
    httpd.shutdown()
    httpd.server_close()
