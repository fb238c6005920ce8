"""The loop that trains a stack: updates with nothing between them, and pauses at which its members log and save."""

import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from reform_pl.agents.stepping import learning_rates
from reform_pl.data.transitions import Transitions
from reform_pl.runs.folder import RunFolder
from reform_pl.storage.checkpoints import write_tensors
from reform_pl.training.checkpointing import require_finite
from reform_pl.training.fitting import Trained
from reform_pl.training.job import Job
from reform_pl.training.stacking.checks import bytes_in_a_stack, can_share, disagreement
from reform_pl.training.stacking.member import CannotStack, Member
from reform_pl.training.stacking.update import StackedUpdate
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError, first_line
from reform_pl.utils.processes import available_cores, in_the_background
from reform_pl.utils.signals import Interrupted, StopSignals

log = logging.getLogger(__name__)

Outcomes = Iterator[tuple[Job, Trained | Exception]]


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
    refused: list[tuple[Job, CannotStack]] = []
    stacks: list[list[Member]] = []
    with ExitStack() as held:
        signals = held.enter_context(StopSignals())
        for job in jobs:
            try:
                held.callback((member := Member(job)).logger.close, "failed")
                member.set_up()
                _join_a_stack(member, stacks)
            except UserError as error:
                yield job, error
            except Exception as error:
                refused.append((job, CannotStack(first_line(error))))
        while stacks:
            for job, outcome in Stack(stacks.pop(0), signals).train():
                if isinstance(outcome, CannotStack):
                    refused.append((job, outcome))
                else:
                    yield job, outcome
    for cause in dict.fromkeys(str(outcome) for _, outcome in refused):
        log.warning("The fast update cannot be used (%s). Training takes the plain one, a run at a time.", cause)
    yield from refused


def _join_a_stack(member: Member, stacks: list[list[Member]]) -> None:
    if stacks:
        member.feed.batches.sampler.share_with(stacks[-1][-1].feed.batches.sampler)
    most = member.job.hardware.free_memory() // bytes_in_a_stack(member.run, member.feed)
    for stack in stacks:
        if len(stack) < most and can_share(member.run, member.feed, stack[0].run):
            return stack.append(member)
    stacks.append([member])


class Stack:
    """Its runs are all at the same update. One that has come further waits until the others reach it."""

    def __init__(self, members: list[Member], signals: StopSignals) -> None:
        self.members, self.signals, self.job = members, signals, members[0].job  # Until they have an outcome.
        self._cores = self.job.settings.device.threads or available_cores()
        self._seated: list[Member] = []  # Those that have a slot in the update.
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def train(self) -> Outcomes:
        with self._writer, in_the_background(min(self._cores, len(self.members))) as self._submit:
            yield from self._evaluate([member for member in self.members if member.curve.is_owed])
            while unfinished := [member for member in self.members if member.step < member.schedule.last]:
                # A stack that was killed between two members' checkpoints gets the same shape, and so the same bits.
                near = (step := min(member.step for member in unfinished)) + self.job.settings.checkpoint.every
                seated = [one for one in self.members if one.step <= near and one.schedule.last > step]
                try:
                    update = self._checked_update(seated, step)
                except Exception as error:
                    yield from self._collect(wait=True)
                    yield from (self._leave(member, CannotStack(first_line(error))) for member in list(self.members))
                    return
                self._seated = seated
                yield from self._train_seated(update)
                self._seated = []
                del update  # The next one needs its memory.
            yield from self._collect(wait=True)

    def _checked_update(self, seated: list[Member], step: int) -> StackedUpdate:
        hardware, compile = self.job.hardware, self.job.settings.compile
        runs, feeds = [member.run for member in seated], [member.feed for member in seated]
        with self.signals.at_once():
            update = StackedUpdate(runs, feeds, step, compile, capture=compile and hardware.captures)
            if found := disagreement(update, hardware.precision):
                raise CannotStack(found)
        update.active = [slot for slot, member in enumerate(seated) if member.step == step]
        return update

    def _train_seated(self, update: StackedUpdate) -> Outcomes:
        """Until a member leaves, or another is reached, since either changes the update's shape."""
        seated = self._seated
        ahead = [member.step for member in self.members if member.step > update.step and member not in seated]
        end = min([*ahead, *(member.schedule.last for member in seated)])
        title = f"Training {len(seated)} runs" if len(seated) > 1 else "Training"
        with progress_bar(title, end, "update", initial=update.step, smoothing=0.05) as bar:
            while update.step < end and all(member in self.members for member in seated):
                pause = min(end, *(member.next_pause(update.step) for member in seated))
                first, started = update.step, time.perf_counter()
                self.signals.deferred = True
                scalars = update()
                while update.step < pause and not self.signals.received:
                    scalars = update()
                values = torch.stack(list(scalars.values()), 1).tolist()
                bar.update(update.step - first)
                speed = {"speed/updates_per_second": (update.step - first) / (time.perf_counter() - started)}
                logged = [dict(zip(scalars, row, strict=True)) | speed for row in values]
                yield from self._pause(update, logged, ends=update.step == end)
        for slot in update.active:
            update.store(slot)

    def _pause(self, update: StackedUpdate, scalars: list[dict[str, float]], ends: bool) -> Outcomes:
        step, stop, skipped = update.step, self.signals.received, update.skipped_in_a_row()
        active, in_all = {slot: self._seated[slot] for slot in update.active}, update.skipped()
        for slot, member in active.items():
            member.step = step
            if step % member.job.settings.log.every == 0:
                member.logger.log_metrics(scalars[slot] | learning_rates(member.run.optimizer), step)
            try:
                if step % member.looks_every == 0 or member.schedule.files_at(step):
                    require_finite(skipped[slot], in_all[slot], step, member.schedule)
            except UserError as error:
                ends = True
                yield self._leave(member, error)
        due = [member for member in active.values() if member.schedule.evaluates_at(step)]
        yield from self._collect(wait=bool(due and not stop))
        saved = self._save(update, everyone=bool(stop or ends or due), skipped=skipped)
        if stop or due:
            self._finish_writing()
        if stop:
            raise Interrupted(stop, f" and saved at update {step:,}" if saved else "")
        yield from self._evaluate([member for member in due if member in self.members])
        for slot, member in enumerate(self._seated):
            if slot not in active and member.step == step:
                update.load(slot)
                update.active.append(slot)

    def _save(self, update: StackedUpdate, everyone: bool, skipped: list[int]) -> bool:
        """Begins to write the checkpoints that are due. Says whether the runs can be continued from here."""
        # An evaluation can be made again only from its own checkpoint, so that stays until the scores are in.
        files, is_held = [], any(member.playing for member in self.members)
        for slot, member in ((slot, self._seated[slot]) for slot in update.active):
            last = (folder := member.schedule.folder).checkpoint
            paths = member.schedule.files_at(member.step) or ([last] if everyone else [])
            if paths and member in self.members:
                update.store(slot)
                if not skipped[slot] or member.step == member.schedule.last:
                    files += [(folder, path, member.checkpoint()) for path in paths if path != last or not is_held]
        if files:
            self._finish_writing()
            self._writing = self._writer.submit(_write, files)
        return bool(files) and not is_held

    def _evaluate(self, members: list[Member]) -> Outcomes:
        for member in members:
            try:
                with self.signals.at_once():
                    member.evaluate(self._submit, max(1, self._cores // len(members)))
            except Exception as error:
                yield self._leave(member, error)

    def _collect(self, wait: bool) -> Outcomes:
        """Takes in the scores that are ready, and sees off the members that are then done."""
        for member in list(self.members):
            if member.playing and not wait:
                future = member.playing[1]
                if not future.done() or (self.signals.received and future.exception()):  # The signal reached it too.
                    continue
            try:
                with self.signals.at_once() if wait else nullcontext():
                    member.take_scores()
            except Exception as error:
                yield self._leave(member, error)
            else:
                if member.step == member.schedule.last and member not in self._seated:
                    yield self._leave(member, member.trained)

    def _finish_writing(self) -> None:
        if self._writing:
            self._writing.result()

    def _leave(self, member: Member, outcome: Trained | Exception) -> tuple[Job, Trained | Exception]:
        self._finish_writing()
        self.members.remove(member)
        member.logger.close("success" if isinstance(outcome, Trained) else "failed")
        return member.job, outcome


def _write(files: list[tuple[RunFolder, Path, dict[str, Any]]]) -> None:
    for folder, path, checkpoint in files:
        with folder.saving(path):
            write_tensors(path, checkpoint)
