"""What `hydra/launcher=stacked` does with a sweep's jobs: groups them into stacks, and spreads those over the GPUs."""

import json
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Literal

from reform_pl.envs.settings import Processes
from reform_pl.runs.cli import as_a_command, report_failure
from reform_pl.runs.identity import identity
from reform_pl.runs.secrets import sealed, unsealed
from reform_pl.runs.settings import TrainSettings
from reform_pl.training.command import Result
from reform_pl.training.devices import gpu_count
from reform_pl.utils.errors import UserError, import_extra, printable
from reform_pl.utils.processes import available_cores, prepare_worker, starting_workers
from reform_pl.utils.signals import Interrupted
from reform_pl.utils.validation import Checked, Size

Stack = list[TrainSettings]
Results = list[Result | None]


class LauncherSettings(Checked):
    size: Size
    workers: Processes | None
    cluster: Literal["slurm", "local"] | None
    max_num_timeout: Size
    submitit: dict[str, Any]

    @classmethod
    def of(cls, config: dict[str, Any]) -> "LauncherSettings":
        return cls.parse({key: one for key, one in config.items() if key != "_target_"}, prefix="hydra.launcher.")

    def workers_for(self, jobs: Sequence[TrainSettings]) -> int:
        """How many stacks this machine trains at a time."""
        uses_a_gpu = all(job.device.accelerator in ("auto", "cuda") and job.device.ranks == 1 for job in jobs)
        return 1 if self.cluster else self.workers or max(1, uses_a_gpu and gpu_count())


def stacks_of(jobs: Sequence[TrainSettings], launcher: LauncherSettings) -> list[list[int]]:
    """The jobs' places, by stack. Whatever proves too large for its device's memory is split again there."""
    alike: dict[str, list[int]] = {}
    for place, job in enumerate(jobs):
        key: Any = place
        with suppress(UserError):  # The job will say what is wrong with it.
            shared = {name: one for name, one in identity(job).items() if name not in ("task", "seed")}
            shared["goals"] = job.task == "goals"
            key = (
                place
                if job.online.steps or job.callbacks or job.trainer
                else [shared, job.device.model_dump(), job.compile, job.log.every]
            )
        alike.setdefault(json.dumps(key, default=str), []).append(place)
    stacks = []
    for places in alike.values():
        for_every_worker = -(-launcher.workers_for(jobs) // len(alike))
        count = min(len(places), max(-(-len(places) // launcher.size), for_every_worker))
        stacks += [places[part * len(places) // count : (part + 1) * len(places) // count] for part in range(count)]
    return stacks


def train_sweep(jobs: Sequence[TrainSettings], launcher: LauncherSettings, sweep_dir: Path) -> Results:
    """Each job's result, or None where it has failed and said why."""
    places = stacks_of(jobs, launcher)
    stacks, workers = [[jobs[place] for place in stack] for stack in places], launcher.workers_for(jobs)
    if launcher.cluster:
        found = _on_a_cluster(stacks, launcher, sweep_dir / ".submitit")
    elif workers > 1:
        found = _side_by_side(stacks, workers)
    else:
        found = list(map(_train, stacks))
    by_place = {place: one for pair in zip(places, found, strict=True) for place, one in zip(*pair, strict=True)}
    return [by_place[place] for place in range(len(jobs))]


def _train(stack: Stack) -> Results:
    from reform_pl.training.run import train_stacked  # Here, so that a dry run does not wait for torch.

    with report_failure(f"{stack[0].run_dir} and its stack"), as_a_command():
        return train_stacked(list(map(unsealed, stack)))
    return [None] * len(stack)


def _side_by_side(stacks: list[Stack], workers: int) -> list[Results]:
    """Each stack has a process, and each of the processes at a time has a GPU and a part of the cores."""
    context, cores, free = (
        multiprocessing.get_context("spawn"),
        max(1, available_cores() // workers),
        SimpleQueue[int](),
    )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpu_count())))).split(",")
    processes: list[BaseProcess] = []
    for worker in range(workers):
        free.put(worker)

    def train(stack: Stack) -> Results:
        worker, (ours, theirs) = free.get(), context.Pipe(duplex=False)
        process = context.Process(target=_serve, args=(stack, visible[worker % len(visible)], cores, theirs))
        with starting_workers(), theirs:
            process.start()
        processes.append(process)
        try:
            with report_failure(f"{stack[0].run_dir} and its stack"):
                try:
                    return ours.recv()
                except EOFError:
                    raise UserError("Its process was killed, perhaps for lack of memory.") from None
            return [None] * len(stack)
        finally:
            process.join()
            free.put(worker)

    with ThreadPoolExecutor(workers) as threads:
        try:
            return list(threads.map(train, stacks))
        finally:  # After Ctrl-C, they save and stop.
            threads.shutdown(wait=False, cancel_futures=True)
            for process in processes:
                process.terminate()


def _serve(stack: Stack, gpu: str, cores: int, parent: Connection) -> None:
    os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    prepare_worker()
    device = stack[0].device.model_copy(update={"threads": stack[0].device.threads or cores})
    try:
        parent.send(_train([job.model_copy(update={"device": device}) for job in stack]))
    except Interrupted:
        parent.send([None] * len(stack))


class _Requeued:
    """submitit calls `checkpoint` when a job is pre-empted or runs out of time."""

    def __call__(self, stack: Stack) -> Results:
        return _train(stack)

    def checkpoint(self, stack: Stack) -> Any:
        return import_extra("submitit.helpers", "sweeps").DelayedSubmission(self, stack)


def _on_a_cluster(stacks: list[Stack], launcher: LauncherSettings, folder: Path) -> list[Results]:
    requeues = {f"{launcher.cluster}_max_num_timeout": launcher.max_num_timeout}
    executor = import_extra("submitit", "sweeps").AutoExecutor(folder, launcher.cluster, **requeues)
    try:
        executor.update_parameters(**{key: one for key, one in launcher.submitit.items() if one is not None})
    except (NameError, ValueError) as error:
        raise UserError(f"hydra.launcher.submitit: {error}") from error
    print(f"Submitting {len(stacks)} stacks. Their output will be in {printable(str(folder))}.")
    found: list[Results] = [[None] * len(stack) for stack in stacks]
    for place, job in enumerate(executor.map_array(_Requeued(), [list(map(sealed, stack)) for stack in stacks])):
        with report_failure(job.paths.stderr):
            found[place] = job.result()
            if None in found[place]:
                raise UserError("A run of this stack has failed, and that file says why.")
    return found
