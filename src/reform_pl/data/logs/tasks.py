"""A log of several tasks: each state is followed by its episode's task, as a one-hot vector."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from reform_pl.data.log_checks import Check
from reform_pl.data.logs.catalogue import Catalogue, Entry
from reform_pl.data.logs.steps import LogSource
from reform_pl.data.schema import TASK
from reform_pl.utils.errors import abridged, printable, setting

log = logging.getLogger(__name__)

_MOST_TASKS = 64


def with_tasks(sources: list[LogSource], catalogue: Catalogue) -> tuple[list[LogSource], dict[str, str]]:
    """With them comes the text of each number that the log gives a task."""
    checks = catalogue.options.checks
    if Check.MIXED_TASKS not in checks or not any("tasks" in source.steps for source in sources):
        return sources, {}
    entries = [catalogue.entries[n] for one in sources for n in one.steps["episode"][one.steps.starts()]]
    if len(counts := Counter(entry.task_name for entry in entries if entry.task_name)) < 2:
        # A bare number, in a log that has no other, says nothing of which prompts are another task's.
        is_known = all(entry.task_name for entry in entries) and (
            catalogue.options.task is not None or not all(str(name).isdecimal() for name in counts)
        )
        return sources, {str(entry.task): str(entry.task_name) for entry in entries if is_known}
    found = f"The episodes are of {len(counts)} tasks: {abridged([f'{name!r} ({n})' for name, n in counts.items()])}."
    if cause := _why_it_cannot_be_told(sources, entries, len(counts)):
        usual = next(entry for entry in entries if entry.task_name == counts.most_common(1)[0][0])
        name = str(usual.task_name if printable(str(usual.task_name)) == usual.task_name else usual.task)
        refused = f"{found} A policy cannot be told which to do, since {cause}."
        raise checks.refusal(Check.MIXED_TASKS, refused, f"To learn one: {setting('data.task', name)}")
    log.info("%s The policy will be told which to do. data.task would keep one.", printable(found))

    names = sorted(counts)
    one_hot = np.array([[entry.task_name == name for name in names] for entry in catalogue.entries], np.float32)
    pairs = {(str(entry.task), str(entry.task_name)) for entry in entries}
    uses = Counter(number for number, _ in pairs)  # Two logs may give one number to different tasks.
    numbers = {number: name for number, name in sorted(pairs) if uses[number] == 1 and number not in names}
    return [_told(source, names, one_hot[source.steps["episode"]]) for source in sources], numbers


def _why_it_cannot_be_told(sources: list[LogSource], entries: list[Entry], count: int) -> str | None:
    if count > _MOST_TASKS:
        return f"the most is {_MOST_TASKS}"
    if not all(entry.task_name for entry in entries):
        return "some episodes name none"
    if sources[0].steps["observations"].ndim != 2:
        return "the observation is a lone image, with no state to go beside it"
    acted = (one.steps.only("tasks", "episode").select(one.steps["acted"]) for one in sources)
    if any(np.setdiff1d(steps.starts("tasks"), steps.starts()).size for steps in acted):
        return "the task changes within an episode"
    return None


def _told(source: LogSource, names: list[str], one_hot: np.ndarray) -> LogSource:
    """`one_hot` is [rows, tasks]."""
    steps, naming = source.steps, source.located.naming
    size = sum(map(len, naming["observations"].values()))  # Cameras alone have a stand-in, which is dropped.
    sides = steps.only("observations", "next_observations").fields
    fields = steps.fields | {side: np.hstack([states[:, :size], one_hot]) for side, states in sides.items()}
    naming = naming | {"observations": naming["observations"] | {TASK: names}}
    return replace(source, steps=replace(steps, fields=fields), located=replace(source.located, naming=naming))
