"""From the sources that a user names to `Transitions`, with an account of how they were read."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from reform_pl.data.cameras import Cameras, channels_last, resized
from reform_pl.data.formats.fields import VECTORS, Columns, named_by_user, simplified
from reform_pl.data.formats.opening import open_log
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs import acting, outcomes, repairs, rotating
from reform_pl.data.logs.cameras import read_cameras, refuse_frozen
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.episodes import in_episodes, to_transitions
from reform_pl.data.logs.mixing import rate_in, refuse_mixed
from reform_pl.data.logs.order import is_counter
from reform_pl.data.logs.resets import with_unmarked_resets
from reform_pl.data.logs.resting import parked_entries, without_idle_starts
from reform_pl.data.logs.rewards import relabelled, reward_function
from reform_pl.data.logs.steps import LogSource, Steps, gather_steps
from reform_pl.data.logs.tasks import with_tasks
from reform_pl.data.schema import Schema, labels
from reform_pl.data.transitions import Transitions, joined
from reform_pl.utils.errors import UserError, abridged, printable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reading:
    """What was made of a log, and how."""

    transitions: Transitions
    layout: str
    keys: dict[str, list[str]]  # The columns of each field.
    ignored: list[str]
    name: str = ""  # Of a file in it.

    def summary(self) -> str:
        fields = "; ".join(f"{name} from {abridged(keys)}" for name, keys in self.keys.items())
        ignored = f" Ignored: {abridged(self.ignored)}." if self.ignored else ""
        return printable(f"Read as {self.layout}: {fields}.{ignored}")


def read_sources(given: list[Any], options: LogOptions) -> list[Reading]:
    """One for each source. Their entries are in the first one's order, and their episodes are chosen together."""
    function = None if options.reward_rule else options.reward
    function = reward_function(function) if isinstance(function, str) else function
    sources, catalogue = _chosen(_gathered(given, options), options)
    sources, learned, commanded = _repaired(sources, catalogue)
    size = (options.image_size,) * 2 if isinstance(options.image_size, int) else options.image_size
    cameras: Sequence[Cameras | None] = [None] * len(sources)
    if sources[0].located.cameras:
        cameras = read_cameras(sources, size or options.usual_size, catalogue)
    elif size and sources[0].steps["observations"].ndim == 2 and options.cameras is None:
        raise UserError("data.image_size is for cameras, and this log has none. Remove it.")
    refuse_frozen(sources, cameras, catalogue)

    readings = []
    for frames in cameras:
        source = sources.pop(0)
        source = replace(source, steps=without_idle_starts(source, frames, learned["parked"], options))
        schema = _schema(source, learned)
        # The source gives up its steps, for their memory.
        steps, source = source.steps, replace(source, steps=source.steps.only())
        bounds = zip((options.action_low, options.action_high), source.log.action_bounds, strict=True)
        low, high = (own if asked is None else asked for asked, own in bounds)
        data = to_transitions(steps, (low, high), options, frames)
        del steps
        if commanded and low is None and high is None:
            data = acting.within(data, commanded, labels(schema.actions), options.checks)
        if size and data.states.ndim == 4:
            data = replace(data, states=np.stack([resized(image, size) for image in data.states]))
        readings.append(_reading(replace(relabelled(data, function) if function else data, schema=schema), source))
    return readings


def rows_as_they_come(source: Any, columns: Columns | None) -> Steps:
    """Checked, for a benchmark that has rules of its own."""
    options = LogOptions(columns=columns, cameras=[], is_benchmark=True)
    gathered = gather_steps(open_log(source, options), options)
    steps = replace(gathered.steps, fields=gathered.steps.fields | {"episode": np.zeros(len(gathered.steps), np.int32)})
    return _chosen([replace(gathered, steps=steps)], options)[0][0].steps


def _gathered(given: list[Any], options: LogOptions) -> list[LogSource]:
    sources: list[LogSource] = []
    for one in given:
        source = gather_steps(open_log(one, options), options, like=sources[0] if sources else None)
        source = _without_a_false_counter(source, options)
        first = sources[-1].steps["episode"][-1] + 1 if sources else 0
        source = replace(source, steps=in_episodes(source, options.checks, first))
        sources.append(replace(source, steps=outcomes.with_episode_verdicts(source, options)))
    if options.time_axis and all(source.located.leading_axes == 1 for source in sources):
        raise UserError("data.time_axis is for arrays with two leading axes, and these have a row for each step.")
    return sources


def _without_a_false_counter(source: LogSource, options: LogOptions) -> LogSource:
    """A column that is only called T may as well be a temperature."""
    steps, keys = source.steps, source.located.keys
    is_guess = list(map(simplified, keys.get("steps", []))) == ["t"] and "steps" not in named_by_user(options.columns)
    if not is_guess or is_counter(steps):
        return source
    located = replace(source.located, keys={name: one for name, one in keys.items() if name != "steps"})
    return replace(source, located=located, steps=steps.only(*steps.fields.keys() - {"steps"}))


def _chosen(sources: list[LogSource], options: LogOptions) -> tuple[list[LogSource], Catalogue]:
    """With only the episodes that are wanted, in which nothing may be wrong beyond repair."""
    catalogue = Catalogue(sources, options)
    catalogue.refuse(fault for source in sources for fault in source.log.faults)
    if options.chooses_episodes:
        kept = catalogue.chosen()
        log.info("Chosen: %d of %d episodes.", kept.sum(), len(kept))
        sources = [replace(one, steps=one.steps.select(kept[one.steps["episode"]])) for one in sources]
        sources = [source for source in sources if len(source.steps)]
    repairs.refuse_flaws(sources, catalogue)
    return sources, catalogue


def _repaired(
    sources: list[LogSource], catalogue: Catalogue
) -> tuple[list[LogSource], dict[str, Any], list[list[float]]]:
    """Through the checks of values and of time. With them come notes for their `Schema`, and some actions' ranges."""
    options, checks = catalogue.options, catalogue.options.checks
    unsettled = []
    for place, source in enumerate(sources):
        acting.refuse_late_actions(source, options)
        source = replace(source, steps=acting.shifted(source.steps, options))
        sources[place], leaps = repairs.without_bad_values(source, catalogue)
        unsettled.append(leaps)
    refuse_mixed(sources, catalogue)
    sources[:], quaternions = rotating.with_consistent_quaternions(sources, catalogue)
    angles, wrapping = rotating.wrapping_angles(sources, catalogue)
    parked = parked_entries(sources, checks)
    for place, source in enumerate(sources):
        source = replace(source, steps=with_unmarked_resets(source, wrapping + parked, catalogue))
        acting.refuse_copied_states(source, checks)
        sources[place] = replace(source, steps=outcomes.with_terminals(source, options))
    outcomes.require_some_success(sources, options)
    sources[:], numbers = with_tasks(sources, catalogue)
    learned: dict[str, Any] = {"angles": angles, "quaternions": quaternions, "parked": parked, "task_numbers": numbers}
    for cells, field in product(unsettled, VECTORS):
        for entry, *_ in angles.get(field, ()):  # Its leaps are wraps, and the networks have it in another range.
            cells.get(field, {}).pop(int(entry), None)
    seen, commanded = (repairs.ranges_without_leaps(sources, unsettled, key) for key in ("observations", "actions"))
    # With a margin, so that a far value can still be told from any other.
    learned["clipped"] = [[entry, 2 * low - high, 2 * high - low] for entry, low, high in seen]
    return sources, learned | {"limited": Check.LIMITS in checks}, commanded


def _schema(source: LogSource, learned: dict[str, Any]) -> Schema:
    located, rate = source.located, rate_in(source, *next(source.steps.by_origin()))
    seen = {*located.keys["observations"], *located.cameras}
    return Schema(
        located.naming["observations"],
        located.naming["actions"],
        [key for key in source.headers if key not in seen],
        rate and float(f"{rate:.4g}"),
        frame_sizes={
            key: list(channels_last(source.headers[key].shape[located.leading_axes :])[:2]) for key in located.cameras
        },
        **learned,
    )


def _reading(data: Transitions, source: LogSource) -> Reading:
    keys = {name: keys for name, keys in (source.located.keys | {"cameras": source.located.cameras}).items() if keys}
    used = {key for parts in keys.values() for key in parts}
    return Reading(data, source.log.layout, keys, [key for key in source.headers if key not in used], source.leader)


def together(readings: list[Reading], checks: Checks) -> Reading:
    """Several logs as one. Each has its own layout, but they must mean the same."""
    first = readings[0]
    for reading in readings[1:]:
        ours, theirs = reading.transitions, first.transitions
        if _kind(ours) != _kind(theirs):
            both = f"{first.name}: {theirs.describe()}\n{reading.name}: {ours.describe()}"
            raise UserError(f"These logs do not go together.\n{both}")
    data, names = joined([one.transitions for one in readings]), [name for one in readings for name in one.keys]
    # A constant reward still ranks episodes by their length, if they can end.
    says_nothing = data.has_rewards and np.ptp(data.rewards) == 0 and (data.rewards[0] == 0 or data.masks.all())
    if says_nothing and data.schema and Check.CONSTANT_REWARDS in checks:
        found = f"Every reward is {data.rewards[0]:g}, so there is nothing to maximise. The log is read as having none."
        checks.repaired(Check.CONSTANT_REWARDS, found)
        data = replace(data, has_rewards=False)
    return Reading(
        data,
        " and ".join(reading.layout for reading in readings),
        {name: list(dict.fromkeys(key for one in readings for key in one.keys.get(name, []))) for name in names},
        list(dict.fromkeys(key for reading in readings for key in reading.ignored)),
    )


def _kind(data: Transitions) -> tuple[Any, ...]:
    return data.observation_shape, data.action_dim, data.has_rewards
