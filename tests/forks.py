"""Real processes that start at once: each is forked from one that has already imported torch and Lightning."""

import multiprocessing.context
import os
import resource
import runpy
import signal
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

multiprocessing.set_forkserver_preload(
    ["forks", "reform_pl.training.run", "reform_pl.deploy.serving.starting", "ogbench"]
)


class Forked(multiprocessing.context.ForkServerProcess):
    """With the environment of now, as a spawned process has."""

    def start(self):
        self.environment = dict(os.environ)
        super().start()

    def run(self):
        os.environ.clear()
        os.environ.update(self.environment)
        super().run()


class _Forking(multiprocessing.context.ForkServerContext):
    Process = Forked


def forking_workers():
    """Workers that would be spawned get their arguments in the same way, and skip some seconds of imports."""
    get_context = multiprocessing.get_context
    return mock.patch(
        "multiprocessing.get_context", lambda name=None: _Forking() if name == "spawn" else get_context(name)
    )


def _run_command(name, arguments, output):
    os.setsid()
    signal.pthread_sigmask(signal.SIG_SETMASK, [])  # The fork server may have begun with SIGINT blocked.
    for descriptor in (1, 2):
        os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = [name, *arguments]
    runpy.run_module(f"reform_pl.{name}", run_name="__main__")


class Command(Forked):
    def __init__(self, name, arguments, output):
        super().__init__(target=_run_command, args=(name, list(map(str, arguments)), output))
        self._output = Path(output)

    @property
    def output(self):
        return self._output.read_text()

    def wait_for(self, condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert self.is_alive() and time.monotonic() < deadline, self.output
            time.sleep(0.005)

    def stop(self, number):
        """Signals it and its workers, as a terminal does. Returns its exit code."""
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)
        self.join(60)
        return self.exitcode


@contextmanager
def running(name, *arguments):
    """`python -m reform_pl.NAME ...`, in a session of its own."""
    with tempfile.NamedTemporaryFile() as output:
        (command := Command(name, arguments, output.name)).start()
        try:
            yield command
        finally:
            command.kill()
            command.stop(signal.SIGKILL)


def finishes(name, *arguments):
    with running(name, *arguments) as process:
        process.join(180)
        assert process.exitcode == 0, process.output


def _read_capped(path, answer):
    from reform_pl import UserError, load_transitions

    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 1_500_000_000,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
    try:
        answer.write_text(load_transitions(path).describe())
    except UserError as error:
        answer.write_text(str(error))


def read_capped(path):
    """What is said of a log by a process that may take 1.5 GB more memory, and 20 s of processor time."""
    (process := Forked(target=_read_capped, args=(path, answer := path.with_name("answer")))).start()
    process.join()
    assert process.exitcode == 0
    return answer.read_text()
