"""Refusing episodes that do not belong together: other units, or another rate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reform_pl.data.formats.clocks import rate_of
from reform_pl.data.formats.fields import VECTORS, Field
from reform_pl.data.log_checks import Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.evidence import LinearFit, step_rows
from reform_pl.data.logs.steps import LogSource
from reform_pl.data.schema import labels
from reform_pl.data.suspects import FEWEST_ROWS

_SAMPLE_ROWS = 1000
# How far apart the sizes of most entries may be, or of a single action's. Single episodes differ more than logs do.
_MOST_ENTRIES, _ONE_ACTION, _EPISODES = 8, 50, 30
_RATES = 1.15
# Between usual units: powers of ten, inches, minutes, and a turn in radians, degrees or an encoder's 4,096 ticks.
_CONVERSIONS = np.array([100, 1e3, 1e6, 25.4, 1 / 0.0254, 60, 360 / math.tau, 4096 / math.tau, 4096 / 360])
_Ratio = tuple[str, int, float]  # A field, an entry of it, and the ratio of its sizes in two homes.


class _Home(NamedTuple):
    name: str
    rate: float | None
    is_one_episode: bool
    sizes: dict[Field, np.ndarray]  # [2, n]: the mean and the largest magnitude of each action and observation.
    steps: dict[Field, np.ndarray]  # [2, rows, n]: each side of some steps.


def rate_in(source: LogSource, piece: str, rows: slice) -> float | None:
    """Rows a second, as the layout or a clock gives it."""
    steps = source.steps
    clock = steps["times"] if "times" in steps else steps["steps"] if "steps" in steps else np.zeros(0)
    return source.log.notes_on(piece).rate or (rate_of(clock[rows]) if clock.dtype.kind == "f" else None)


def refuse_mixed(sources: list[LogSource], catalogue: Catalogue) -> None:
    checks = catalogue.options.checks
    if len({source.log.home_of(piece) for source in sources for piece in source.log.pieces}) == 1:
        return
    first, *others = homes = [home for source in sources for home in _homes(source, len(sources) == 1)]
    timed = sorted((home.rate, catalogue.short(home.name)) for home in homes if home.rate)
    if Check.MIXED_RATES in checks and timed and timed[-1][0] > _RATES * timed[0][0]:
        both = ", and ".join(f"{rate:.3g} Hz in {name}" for rate, name in (timed[0], timed[-1]))
        raise checks.refusal(Check.MIXED_RATES, f"The rates differ, so an action means another motion: {both}.")
    for other in others if Check.MIXED_UNITS in checks else ():
        if (found := _other_sizes(first, other)) and _are_other_units(first, other, found[2]):
            field, entry, ratio = found
            larger, smaller = (catalogue.short(home.name) for home in ((other, first) if ratio > 1 else (first, other)))
            name = labels(sources[0].located.naming[field])[entry]
            raise checks.refusal(
                Check.MIXED_UNITS,
                f"The units of {larger} and {smaller} seem to differ: {name} "
                f"is about {max(ratio, 1 / ratio):.0f} times as large in {larger}. Convert one, or train on one alone.",
            )


def _homes(source: LogSource, is_alone: bool) -> Iterator[_Home]:
    steps, spans = source.steps, dict[str, tuple[str, int, int]]()
    all_steps = step_rows(steps)
    for piece, span in steps.by_origin():
        home = source.log.home_of(piece)
        spans[home] = (piece, spans[home][1] if home in spans else span.start, span.stop)
    for home, (piece, start, stop) in spans.items():
        sample = slice(start, stop, 1 + (stop - start) // _SAMPLE_ROWS)
        sizes = {field: abs(steps[field][sample]) for field in filter(source.has_vectors, VECTORS[:2])}
        sizes = {field: np.array([values.mean(0), values.max(0)]) for field, values in sizes.items()}
        rows = all_steps[np.searchsorted(all_steps, start) : np.searchsorted(all_steps, stop) : sample.step]
        sides = {field: steps[field][[rows, rows + 1]] for field in sizes}
        is_one_episode = is_alone and steps["episode"][start] == steps["episode"][stop - 1]
        yield _Home(home, rate_in(source, piece, slice(start, stop)), is_one_episode, sizes, sides)


def _are_other_units(first: _Home, other: _Home, ratio: float) -> bool:
    """A quiet day has small values too, but then the actions do to the state what they do on a busy one."""
    large, small, factor = (other, first, ratio) if ratio > 1 else (first, other, 1 / ratio)
    is_conversion = bool((abs(np.log(_CONVERSIONS / factor)) < math.log(_RATES)).any())
    if (
        len(large.steps.keys() & small.steps.keys()) < 2
        or min(len(one.steps["actions"][0]) for one in (large, small)) < FEWEST_ROWS
    ):
        return is_conversion

    def sides(steps: dict[Field, np.ndarray]) -> tuple[np.ndarray, ...]:
        now, later = steps["observations"]
        return steps["actions"][0], now, later - now

    def obeys(steps: dict[Field, np.ndarray]) -> int:
        """How many of its actions the relation in the large home tells from the steps."""
        actions, *inputs = sides(steps)
        return int((np.square(actions - fit(*inputs)).mean(0) < np.square(actions).mean(0) / 4).sum())

    fit, converted = LinearFit(*sides(large.steps)), {}
    for field, values in small.steps.items():
        is_smaller = large.sizes[field][1] > math.sqrt(factor) * small.sizes[field][1]
        converted[field] = values * np.where(is_smaller, factor, 1)
    evidence = obeys(converted) - obeys(small.steps)
    return evidence > 0 or (evidence == 0 and is_conversion)


def _other_sizes(first: _Home, other: _Home) -> _Ratio | None:
    typical, largest = list[_Ratio](), list[_Ratio]()
    for field in sorted(first.sizes.keys() & other.sizes.keys()):
        entries = np.flatnonzero(first.sizes[field][0] * other.sizes[field][0])
        if len(entries):
            # Other units change both sizes, and an entry that is seldom used only its mean.
            both = other.sizes[field][:, entries] / first.sizes[field][:, entries]
            ratios = np.where(abs(np.log(both[0])) < abs(np.log(both[1])), *both)
            order = np.argsort(abs(np.log(ratios)))
            for found, place in ((typical, order[(len(order) - 1) // 2]), (largest, order[-1])):
                found.append((field, int(entries[place]), float(ratios[place])))

    def beyond(limit: float, found: list[_Ratio]) -> list[_Ratio]:
        return [one for one in found if max(one[2], 1 / one[2]) > limit]

    if first.is_one_episode or other.is_one_episode:
        return typical[0] if typical and beyond(_EPISODES, typical) == typical else None
    actions = [one for one in largest if one[0] == "actions"]
    return next(iter(beyond(_MOST_ENTRIES, typical) + beyond(_ONE_ACTION, actions)), None)
