"""From the sources that a user names to `Transitions`, with an account of how they were read."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reform_pl.data.cameras import Cameras, resized
from reform_pl.data.legend import Legend
from reform_pl.data.transitions import Transitions, joined
from reform_pl.errors import UserError, abridged, setting
from reform_pl.formats.arrays import UNREAD_NUMBERS
from reform_pl.formats.fields import Columns, named_by_user, resembles
from reform_pl.formats.opening import Asked, open_log
from reform_pl.logs import doubts, repairs
from reform_pl.logs.cameras import read_cameras
from reform_pl.logs.catalogue import Catalogue
from reform_pl.logs.episodes import in_episodes, to_transitions, to_transitions_as_d4rl
from reform_pl.logs.locating import is_camera
from reform_pl.logs.mixing import warn_if_mixed
from reform_pl.logs.options import READING_VERSION, LogOptions
from reform_pl.logs.rewards import relabelled, reward_function
from reform_pl.logs.steps import Source, Steps, gather_steps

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
        return f"Read as {self.layout}: {fields}.{ignored}"


def read_sources(given: list[Any], options: LogOptions) -> list[Reading]:
    """One for each source. Their entries are in the first one's order, and their episodes are chosen together."""
    function = None if options.reward_rule else options.reward
    function = reward_function(function) if isinstance(function, str) else function
    sources, catalogue = _chosen(_gathered(given, options), options)
    angles = None
    if options.doubts_values or options.repair_spikes or options.unwrap_angles:
        sources = [replace(source, steps=repairs.without_spikes(source, catalogue)) for source in sources]
        angles = repairs.wrapping_angles(sources, catalogue)
        warn_if_mixed(sources, catalogue)
    size = (options.image_size,) * 2 if isinstance(options.image_size, int) else options.image_size
    cameras: Sequence[Cameras | None] = [None] * len(sources)
    if sources[0].located.cameras:
        cameras = read_cameras(sources, size or options.usual_size, catalogue)

    readings = []
    for frames in cameras:
        source, data = _assembled(sources.pop(0), frames, options)
        if size and data.states.ndim == 4:
            data = replace(data, states=np.stack([resized(image, size) for image in data.states]))
        readings.append(_reading(relabelled(data, function) if function else data, source, options))
    if angles and options.unwrap_angles:
        legend = repairs.with_seams(joined([reading.transitions for reading in readings]), angles).legend
        readings[0] = replace(readings[0], transitions=replace(readings[0].transitions, legend=legend))
    return readings


def rows_as_they_come(source: Any, columns: Columns | None) -> Steps:
    """Checked, for a benchmark that has rules of its own."""
    options = LogOptions(columns=columns, cameras=[], version=1)
    return _chosen(_gathered([source], options), options)[0][0].steps


def _gathered(given: list[Any], options: LogOptions) -> list[Source]:
    sources: list[Source] = []
    for one in given:
        opened = open_log(one, Asked(options.columns, options.decimal, options.cameras))
        source = gather_steps(opened, options, like=sources[0] if sources else None)
        first = sources[-1].steps["episode"][-1] + 1 if sources else 0
        sources.append(replace(source, steps=in_episodes(source, options, first)))
    return sources


def _chosen(sources: list[Source], options: LogOptions) -> tuple[list[Source], Catalogue]:
    """With only the episodes that are wanted, in which nothing may be wrong."""
    catalogue = Catalogue(sources, options)
    catalogue.refuse(fault for source in sources for fault in source.log.faults)
    catalogue.warn(doubt for source in sources for doubt in source.log.doubts)
    if options.chooses_episodes:
        kept = catalogue.chosen()
        log.info("Chosen: %d of %d episodes.", kept.sum(), len(kept))
        sources = [replace(one, steps=one.steps.select(kept[one.steps["episode"]])) for one in sources]
        sources = [source for source in sources if len(source.steps)]
    repairs.refuse_flaws(sources, catalogue)
    return sources, catalogue


def _assembled(source: Source, cameras: Cameras | None, options: LogOptions) -> tuple[Source, Transitions]:
    """The source gives up its steps, for their memory."""
    steps, source = source.steps, replace(source, steps=source.steps.only())
    for name in ("rows", "flawed", "episode"):
        del steps.fields[name]
    bounds = zip((options.action_low, options.action_high), source.log.action_bounds, strict=True)
    low, high = (own if asked is None else asked for asked, own in bounds)
    if options.version == 1:
        return source, to_transitions_as_d4rl(steps, (low, high))
    return source, to_transitions(steps, (low, high), options.reward_rule, cameras)


def _reading(data: Transitions, source: Source, options: LogOptions) -> Reading:
    located = source.located
    keys = {name: keys for name, keys in (located.keys | {"cameras": located.cameras}).items() if keys}
    used = {key for parts in keys.values() for key in parts}
    ignored = [key for key in source.headers if key not in used]
    _warn_of_columns_left_out(source, ignored, options)
    doubts.warn_if_rewards_say_nothing(data)
    if not source.log.pieces_are_episodes:
        doubts.warn_if_resets_are_unmarked(data)
    seen = {*located.keys["observations"], *located.cameras}
    others, rate = [key for key in source.headers if key not in seen], source.log.notes_on(source.leader).rate
    legend = Legend(located.naming["observations"], located.naming["actions"], others, rate and float(f"{rate:.4g}"))
    return Reading(replace(data, legend=legend), source.log.layout, keys, ignored, source.leader)


def _warn_of_columns_left_out(source: Source, ignored: list[str], options: LogOptions) -> None:
    located, given = source.located, named_by_user(options.columns)
    unusable = source.log.notes_on(source.leader).unusable
    for camera, why in unusable.items() if options.cameras is None and "observations" not in given else ():
        log.warning("%s is left out: %s.", camera, why)
    rows = source.headers[located.keys["actions"][0]].shape[0]
    for name in [name for name in ("observations", "actions") if name not in given]:
        alike = {key: source.headers[key] for key in ignored if resembles(key, name) and key not in unusable}
        images = [key for key, header in alike.items() if is_camera(header, located.leading_axes)]
        numbers = [
            key
            for key, header in alike.items()
            if key not in images
            and (
                header is UNREAD_NUMBERS or (header.dtype.kind in "fiub" and header.shape[:1] in ((rows,), (rows + 1,)))
            )
        ]
        if numbers:
            parts = [*located.keys[name], *numbers, *(located.cameras if name == "observations" else ())]
            remedy = setting(f"data.columns.{name}", parts)
            log.warning("Not taken for part of the %s: %s. To use them: %s", name, abridged(numbers), remedy)
        if images and options.cameras is None and options.version == READING_VERSION:
            log.warning("Not taken for cameras, which have uint8 pictures or depths: %s.", abridged(images))


def together(readings: list[Reading]) -> Reading:
    """Several logs as one. Each has its own layout, but they must mean the same."""
    first = readings[0]
    for reading in readings[1:]:
        ours, theirs = reading.transitions, first.transitions
        if _kind(ours) != _kind(theirs):
            both = f"{first.name}: {theirs.describe()}\n{reading.name}: {ours.describe()}"
            raise UserError(f"These logs do not go together.\n{both}")
    names = dict.fromkeys(name for reading in readings for name in reading.keys)
    return Reading(
        joined([reading.transitions for reading in readings]),
        " and ".join(reading.layout for reading in readings),
        {name: list(dict.fromkeys(key for one in readings for key in one.keys.get(name, []))) for name in names},
        list(dict.fromkeys(key for reading in readings for key in reading.ignored)),
    )


def _kind(data: Transitions) -> tuple[Any, ...]:
    return data.observation_shape, data.action_dim, data.has_rewards
