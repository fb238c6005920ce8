"""Training jobs in stacks: which share one, when its runs are saved and evaluated, and when they leave it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from lightning import Callback, Trainer

from reform_pl.agents.tracing import without_a_trainer
from reform_pl.agents.update import skipped
from reform_pl.data.transitions import Transitions
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.checkpointing import looks_at, require_finite
from reform_pl.training.fitting import Trained, make_trainer
from reform_pl.training.job import Job
from reform_pl.training.monitoring import ProgressBar
from reform_pl.training.stacking.member import Member
from reform_pl.training.stacking.module import Stack
from reform_pl.utils.errors import UserError, first_line
from reform_pl.utils.processes import available_cores, in_the_background
from reform_pl.utils.signals import Interrupted, StopSignals

log = logging.getLogger(__name__)

# For each job, how it ended. With None it is to go on by itself, from its checkpoint.
Outcomes = Iterator[tuple[Job, Trained | Exception | None]]


def sharing_data(job: Job, others: Sequence[Job]) -> Job:
    """With the last other job's arrays in place of its own, where they are equal."""

    def shared(ours: Transitions, theirs: Transitions | None) -> Transitions:
        arrays = {name: getattr(theirs, name) for name in ("states", "state_index", "actions") if theirs}
        return replace(ours, **{name: one for name, one in arrays.items() if np.array_equal(one, getattr(ours, name))})

    if not others:
        return job
    validation = job.validation and shared(job.validation, others[-1].validation)
    return replace(job, training=shared(job.training, others[-1].training), validation=validation)


def train_together(jobs: Sequence[Job]) -> Outcomes:
    """Gives each job as soon as it has finished or failed. Those that cannot be stacked after all come last."""
    refused: list[tuple[Job, str]] = []
    stacks: list[list[Member]] = []
    with ExitStack() as held:
        signals = held.enter_context(StopSignals())
        for job in jobs:
            try:
                held.callback((member := Member(job)).logger.close, "failed")
                member.set_up()
                held.enter_context(without_a_trainer(member.agent))
                _join_a_stack(member, stacks)
            except UserError as error:
                yield job, error
            except Exception as error:
                refused.append((job, first_line(error)))
        for members in stacks:
            try:
                yield from _train(members, signals)
            except Exception as error:
                refused += [(member.job, first_line(error)) for member in members]
    for cause in dict.fromkeys(cause for _, cause in refused):
        log.warning("A stack cannot be used (%s), so its runs train one at a time.", cause)
    yield from ((job, None) for job, _ in refused)


def _join_a_stack(member: Member, stacks: list[list[Member]]) -> None:
    if stacks:
        member.batches.sampler.share_with(stacks[-1][-1].batches.sampler)
    most = member.job.hardware.free_memory() // member.nbytes
    for stack in stacks:
        if len(stack) < most and member.signature == stack[0].signature:
            return stack.append(member)
    stacks.append([member])


def _train(members: list[Member], signals: StopSignals) -> Outcomes:
    """One fit after another, each until a member leaves or is reached. Members are taken off the list as they leave."""
    job = members[0].job
    cores = job.settings.device.threads or available_cores()
    with in_the_background(min(cores, len(members))) as submit:
        keeper = Keeper(signals, submit, cores)
        keeper.evaluate([one for one in members if _is_unscored(one)])
        while True:
            keeper.collect(members, wait=True)
            for member in [one for one in members if one.error or one.step == one.schedule.last]:
                members.remove(member)
                if member.step == member.job.first_step and member.step:  # Only its evaluation was left to do.
                    member.skipped = _skipped_in(read_checkpoint(member.folder.checkpoint))
                with member.failing_alone():
                    member.logger.close("failed" if member.error else "success")
                yield member.job, member.error or member.trained
            if not members:
                return
            _fit(members, keeper)


def _is_unscored(member: Member) -> bool:
    return bool(member.step) and member.schedule.evaluates_at(member.step) and not member.curve.has_scores(member.step)


def _skipped_in(checkpoint: dict[str, Any]) -> int:
    return checkpoint["global_step"] - int(checkpoint["optimizer_states"][0]["state"][0]["step"])


def _fit(members: list[Member], keeper: "Keeper") -> None:
    """Trains those that have come least far."""
    step, job = min(member.step for member in members), members[0].job
    # A stack that was killed between two members' checkpoints gets the same shape, and so the same bits.
    near = [member for member in members if member.step <= step + job.settings.checkpoint.every]
    stack = Stack([member if member.step == step else None for member in near])
    end = min(member.schedule.last if member.step == step else member.step for member in members)
    title = f"Training {len(near)} runs" if len(near) > 1 else "Training"
    bar = ProgressBar(end, stack.first.schedule.files_at, title)
    trainer = make_trainer(job.hardware, end, [bar, keeper], [], job.settings.log.every, {})
    trainer.fit(stack, ckpt_path=stack.first.folder.checkpoint if step else None)


class Keeper(Callback):
    """Saves, evaluates and stops a stack's members. Training goes on while other processes play their rollouts."""

    def __init__(self, signals: StopSignals, submit: Callable[..., Future[Any]], cores: int) -> None:
        self.signals, self._submit, self._cores = signals, submit, cores

    def on_train_start(self, *_: Any) -> None:
        self.signals.install()  # Lightning has just put its own SIGTERM handler in front.

    def on_train_batch_end(self, trainer: Trainer, stack: Any, *_: Any) -> None:
        self.signals.deferred = True
        step, stop, members = trainer.global_step, self.signals.received, list(stack.members.values())
        ends = step == trainer.max_steps or any(member.error for member in members)
        if not (stop or ends or looks_at(trainer) or any(member.schedule.files_at(step) for member in members)):
            return
        stack.require_unchanged()
        counts = skipped(trainer.optimizers[0], step)
        for row, member in stack.members.items():
            member.step, member.skipped = step, counts[row].in_all
            with member.failing_alone():
                require_finite(counts[row], step, member.schedule)
        due = [member for member in members if member.schedule.evaluates_at(step)]
        self.collect(members, wait=bool(due or ends or any(member.error for member in members)) and not stop)
        ends = ends or any(member.error for member in members)
        # An evaluation can be made again only from its own checkpoint, so that stays until the scores are in.
        is_held = any(member.playing for member in members)
        for row, member in stack.members.items():
            last = member.folder.checkpoint
            if not member.error and (due or ends or not counts[row].in_a_row):
                with member.failing_alone():
                    for path in member.schedule.files_at(step) or ([last] if stop or ends or due else []):
                        if path != last or not is_held:
                            stack.save(row, path)
        if stop:
            raise Interrupted(stop, "" if is_held else f" and saved at update {step:,}")
        self.evaluate([member for member in due if not member.error])
        trainer.should_stop = ends

    def evaluate(self, members: list[Member]) -> None:
        for member in members:
            with member.failing_alone(), self.signals.at_once():
                member.evaluate(self._submit, max(1, self._cores // len(members)))

    def collect(self, members: list[Member], wait: bool) -> None:
        """Takes in the scores that are ready, or with `wait` all of them."""
        for member in members:
            future = member.playing and member.playing[1]
            # A signal may have reached the worker too.
            if future and (wait or (future.done() and not (self.signals.received and future.exception()))):
                with member.failing_alone(), self.signals.at_once() if wait else nullcontext():
                    member.take_scores()
