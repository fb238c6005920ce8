"""Warnings about episodes that may not belong together: other units, another rate, another task."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reform_pl.data.legend import labels
from reform_pl.errors import abridged, setting
from reform_pl.logs.catalogue import Catalogue
from reform_pl.logs.steps import Source

log = logging.getLogger(__name__)

_SAMPLE_ROWS = 1000
# How far apart the sizes of most entries may be, or of a single action's. Single episodes differ more than logs do.
_MOST_ENTRIES, _ONE_ACTION, _EPISODES = 8, 50, 30
_RATES = 1.15
_Ratio = tuple[str, int, float]  # A field, an entry of it, and the ratio of its sizes in two homes.


class _Home(NamedTuple):
    name: str
    rate: float | None
    is_one_episode: bool
    sizes: dict[str, np.ndarray]  # The mean magnitude of each entry of the actions and the observations.


def warn_if_mixed(sources: list[Source], catalogue: Catalogue) -> None:
    if any("tasks" in source.steps for source in sources):
        numbers = np.concatenate([source.steps["episode"][source.steps.starts()] for source in sources])
        tasks = Counter(name for number in numbers if (name := catalogue.entries[number].task_name))
        if len(tasks) > 1:
            log.warning(
                "The episodes are of %d tasks, and a policy is not told which to do: %s. To learn one: %s",
                *(len(tasks), abridged([f"{name!r} ({count})" for name, count in tasks.items()])),
                setting("data.task", tasks.most_common(1)[0][0]),
            )
    if len({source.log.home_of(piece) for source in sources for piece in source.log.pieces}) == 1:
        return
    first, *others = homes = [home for source in sources for home in _homes(source, len(sources) == 1)]
    timed = sorted((home.rate, catalogue.short(home.name)) for home in homes if home.rate)
    if timed and timed[-1][0] > _RATES * timed[0][0]:
        log.warning(
            "The rates differ, so an action means another motion: %.3g Hz in %s, and %.3g Hz in %s.",
            *timed[0],
            *timed[-1],
        )
    for other in others:
        if found := _other_units(first, other):
            field, entry, ratio = found
            larger, smaller = (catalogue.short(home.name) for home in ((other, first) if ratio > 1 else (first, other)))
            log.warning(
                "The ranges of %s and %s differ: %s is about %.0f times as large in %s. Are the units the same?",
                *(larger, smaller, labels(sources[0].located.naming[field])[entry], max(ratio, 1 / ratio), larger),
            )
            return


def _homes(source: Source, is_alone: bool) -> Iterator[_Home]:
    steps, spans = source.steps, dict[str, tuple[str, int, int]]()
    for piece, rows in steps.by_origin():
        home = source.log.home_of(piece)
        spans[home] = (piece, spans[home][1] if home in spans else rows.start, rows.stop)
    for home, (piece, start, stop) in spans.items():
        sample = slice(start, stop, 1 + (stop - start) // _SAMPLE_ROWS)
        sizes = {field: abs(steps[field][sample]).mean(0) for field, names in source.located.naming.items() if names}
        is_one_episode = is_alone and steps["episode"][start] == steps["episode"][stop - 1]
        yield _Home(home, source.log.notes_on(piece).rate, is_one_episode, sizes)


def _other_units(first: _Home, other: _Home) -> _Ratio | None:
    typical, largest = list[_Ratio](), list[_Ratio]()
    for field in ("actions", "observations"):
        entries = np.flatnonzero(first.sizes.get(field, 0) * other.sizes.get(field, 0))
        if len(entries):
            ratios = other.sizes[field][entries] / first.sizes[field][entries]
            order = np.argsort(abs(np.log(ratios)))
            for found, place in ((typical, order[(len(order) - 1) // 2]), (largest, order[-1])):
                found.append((field, int(entries[place]), float(ratios[place])))

    def beyond(limit: float, found: list[_Ratio]) -> list[_Ratio]:
        return [one for one in found if max(one[2], 1 / one[2]) > limit]

    if first.is_one_episode or other.is_one_episode:
        return typical[0] if typical and beyond(_EPISODES, typical) == typical else None
    actions = [one for one in largest if one[0] == "actions"]
    return next(iter(beyond(_MOST_ENTRIES, typical) + beyond(_ONE_ACTION, actions)), None)
