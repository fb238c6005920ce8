"""A log's angles and quaternions, so that one rotation is learned as one value."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from reform_pl.data.angles import Angle
from reform_pl.data.formats.fields import Field
from reform_pl.data.log_checks import Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.evidence import ordinary_rows, responds
from reform_pl.data.logs.steps import LogSource
from reform_pl.data.schema import labels
from reform_pl.data.suspects import FEWEST_ROWS, Runs, sampled
from reform_pl.utils.errors import abridged

_TURNS = ((-math.pi, math.tau), (0.0, math.tau), (-180.0, 360.0), (0.0, 360.0))
_SLACK = 2e-3  # Of a turn.
_FASTEST = 1 / 8  # Of a turn, in one step.
_UNIT = 0.02  # How far the squared length of a logged quaternion may be from 1.
_QUATERNION = re.compile(r"quat|orient|(\b|_)(q|rot|rotation)[_.]?[xyzw](\b|_)", re.IGNORECASE)
_ANGLE = re.compile(r"angle|roll|pitch|yaw|theta|heading|azimuth|euler|(\b|_)(rad|deg)(\b|_)", re.IGNORECASE)
ByField = dict[str, list[list[float]]]  # As `Schema` has them.
_FIELDS: tuple[Field, ...] = ("actions", "observations")
_ROOM_FOR_A_CUT = 0.02  # Of a turn.


def find_wraps(values: np.ndarray, stretch: np.ndarray) -> Iterator[tuple[Angle, np.ndarray]]:
    """[rows, n], with each row's stretch [rows] -> each angle that wraps, and the rows just after it has."""
    least, most = values.min(0), values.max(0)
    for lowest, turn in _TURNS:
        within = (least > lowest - _SLACK * turn) & (most < lowest + turn + _SLACK * turn)
        for column in np.flatnonzero(within & (most - least > 0.8 * turn)):
            moves = np.where(np.diff(stretch) != 0, np.nan, abs(np.diff(values[:, column])))
            jumps, others = np.flatnonzero(moves > turn / 2), moves[moves <= turn / 2]
            if not len(jumps) or not len(others) or np.quantile(others, 0.9) > _FASTEST * turn:
                continue  # Noise, too, goes from one end of its range to the other.
            # The short way round, a wrap is a move like any other.
            usual = min(_FASTEST * turn, 3 * np.quantile(others, 0.99) + _SLACK * turn)
            if np.mean(turn - moves[jumps] < usual) > 0.8:
                yield Angle(int(column), lowest, turn), jumps + 1


def without_wraps(leaps: Runs, values: np.ndarray, stretch: np.ndarray) -> Runs:
    """The `leaps` of `values` [rows], but for those in which an angle briefly passes the end of its range."""
    for angle, _ in find_wraps(values[:, None], stretch):
        leaps = leaps.select(abs(values[leaps.first] - values[leaps.before]) < (1 - _FASTEST) * angle.turn)
    return leaps


def with_cut(angle: Angle, values: np.ndarray) -> tuple[Angle, float]:
    """With its cut in the middle of the widest arc that none of `values` [rows] is in; and that arc, in turns."""
    around = np.unique(angle.lowest + (values.astype(np.float64) - angle.lowest) % angle.turn)
    arcs = np.diff(around, append=around[0] + angle.turn)
    widest = arcs.argmax()
    return angle._replace(cut=float(around[widest] + arcs[widest] / 2)), float(arcs[widest] / angle.turn)


def find_quaternions(sample: np.ndarray, names: Sequence[str]) -> list[int]:
    """[rows, n] -> the first of each four entries that have unit length together."""
    if len(sample) < FEWEST_ROWS or sample.shape[1] < 4:
        return []
    squares = np.lib.stride_tricks.sliding_window_view(np.square(sample, dtype=np.float64), 4, axis=1)
    errors = np.quantile(abs(squares.sum(-1) - 1), 0.99, axis=0)
    found: list[int] = []
    for first in sorted(np.flatnonzero(errors < _UNIT).tolist(), key=errors.__getitem__):
        # Three small numbers beside a gripper's ±1 have almost unit length too, but add nothing to it.
        fractions = np.sort(squares[:, first].mean(0))
        is_named = _is_named(names, first)
        take_part = fractions[2 if is_named else 0] > 10 * errors[first] + 1e-9
        are_whole = np.isin(squares[:, first], (0, 1)).all()
        # Four throttles near a half have it as well, but only as long as they stay there. A rotation keeps it.
        four = sample[:, first : first + 4]
        is_kept = take_part and (
            is_named or 10 * np.linalg.norm(four, axis=1).std() < (four @ usual_rotation(four)).std()
        )
        if is_kept and not are_whole and all(abs(first - other) >= 4 for other in found):
            found.append(first)
    return sorted(found)


def _is_named(names: Sequence[str], first: int) -> bool:
    return all(map(_QUATERNION.search, names[first : first + 4]))


def usual_rotation(quaternions: np.ndarray) -> np.ndarray:
    """[rows, 4] -> [4]: their mean whatever their signs, with the sign that most of them have."""
    mean = np.linalg.eigh(quaternions.T.astype(np.float64) @ quaternions)[1][:, -1]
    agreement = np.sign(quaternions @ mean).mean()
    return mean * np.sign(agreement if abs(agreement) > 0.5 else mean[abs(mean).argmax()])


def continuous_signs(quaternions: np.ndarray, stretch: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """[rows] of ±1, under which no stretch flips, and each lies mostly on the side of `usual`."""
    flips = np.append(False, np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0)
    signs = 1 - 2 * np.logical_xor.accumulate(flips).astype(np.float32)
    return np.where(np.bincount(stretch, signs * (quaternions @ usual))[stretch] < 0, -signs, signs)


def _wraps_in(source: LogSource) -> dict[str, list[tuple[Angle, np.ndarray]]]:
    """By field, as `find_wraps` has them. A whole turn changes nothing, so nothing else may respond to it."""
    steps, found = source.steps, {}
    for field in filter(source.has_vectors, _FIELDS):
        values, rows, stretch = steps.series(field)
        found[field] = [(angle, rows[places]) for angle, places in find_wraps(values, stretch)]
    hidden = {key: np.isin(range(steps[key].shape[1]), [one.entry for one, _ in found[key]]) for key in found}

    def is_angle(field: Field, angle: Angle, rows: np.ndarray) -> bool:
        sides = steps[field][[rows - 1, rows], angle.entry]
        # A switch goes to exactly the end of its range, where a turning thing lands only by chance.
        lands = np.isin(sides, np.array([angle.lowest, angle.lowest + angle.turn], np.float32)).any(0).mean() > 0.5
        if lands and not _ANGLE.search(labels(source.located.naming[field])[angle.entry]):
            return False
        return bool(responds(source, sampled(rows, 1), hidden, ordinary_rows(steps, rows)).mean() <= 0.5)

    return {field: [one for one in wraps if is_angle(field, *one)] for field, wraps in found.items()}


def wrapping_angles(sources: list[LogSource], catalogue: Catalogue) -> tuple[ByField, list[int]]:
    """Those whose cut is to be moved, and every entry of the observation that wraps."""
    checks, moved, named, wrapping = catalogue.options.checks, ByField(), [], []
    all_wraps = list(map(_wraps_in, sources))
    for field in filter(sources[0].has_vectors, _FIELDS):
        found, names = dict[int, tuple[Angle, str]](), labels(sources[0].located.naming[field])
        for source, by_field in zip(sources, all_wraps, strict=True):
            for angle, rows in by_field[field]:
                before, after = source.steps[field][rows[0] - 1 : rows[0] + 1, angle.entry]
                where = catalogue.place(source.steps, rows[0])
                wraps = f"{names[angle.entry]} wraps from {before:.4g} to {after:.4g} at {where}"
                found.setdefault(angle.entry, (angle, wraps))
        wrapping += list(found) if field == "observations" else []
        for entry, (angle, wraps) in sorted(found.items()) if Check.ANGLES in checks else ():
            angle, room = with_cut(
                angle, np.concatenate([one.steps[field][one.steps.given(field), entry] for one in sources])
            )
            if room >= _ROOM_FOR_A_CUT:
                moved.setdefault(field, []).append(list(angle))
                named.append(wraps)
            elif field == "actions":  # An input that jumps can be learned, but an output passes through its jump.
                cause = f"{wraps}, and goes all the way round, so a policy would give values between its two ends."
                raise checks.refusal(Check.ANGLES, f"{cause} Log it as a change of angle, or as a quaternion.")
    if named:
        checks.repaired(Check.ANGLES, f"Angles are learned unwrapped, and commanded as logged: {abridged(named, 3)}.")
    return moved, wrapping


def with_consistent_quaternions(sources: list[LogSource], catalogue: Catalogue) -> tuple[list[LogSource], ByField]:
    """Each quaternion is noted as its first entry, and then the rotation on whose side it is to lie."""
    checks, noted, turned = catalogue.options.checks, ByField(), []
    for field in filter(sources[0].has_vectors, _FIELDS) if Check.QUATERNIONS in checks else ():
        all_series, names = [one.steps.series(field) for one in sources], labels(sources[0].located.naming[field])
        sample = np.concatenate([sampled(series.values, len(names)) for series in all_series])
        for first in find_quaternions(sample, names):
            part = slice(first, first + 4)
            usual = usual_rotation(sample[:, part])
            signs = [continuous_signs(one.values[:, part], one.stretch, usual) for one in all_series]
            flips = sum(map(_changes_within, signs, (one.stretch for one in all_series)))
            if field == "observations" and not flips:
                sides = [np.sign(one.values[:, part] @ usual) for one in all_series]
                turns_through = any(map(_changes_within, sides, (one.stretch for one in all_series)))
                if turns_through or not _is_named(names, first):  # Nothing shows that its sign means nothing.
                    continue
            noted.setdefault(field, []).append([first, *usual.tolist()])
            changed = [_signed(source, field, part, sign, usual) for source, sign in zip(sources, signs, strict=True)]
            if any(new is not old for new, old in zip(changed, sources, strict=True)):
                turned.append(f"{names[first]} to {names[first + 3]} ({flips:,} flips within episodes)")
            sources = changed
    if turned:
        checks.repaired(Check.QUATERNIONS, f"Quaternions change sign, and are made consistent: {abridged(turned, 3)}.")
    return sources, noted


def _changes_within(signs: np.ndarray, stretch: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(signs) * (np.diff(stretch) == 0)))


def _signed(source: LogSource, field: Field, part: slice, signs: np.ndarray, usual: np.ndarray) -> LogSource:
    """Actions get their continuous `signs`. An observation's must follow from it alone, as it does on the robot."""
    steps, changed = source.steps, {}
    for name in [field] if field == "actions" else filter(steps.__contains__, (field, "next_observations")):
        rows = (
            steps.series(name).rows[signs < 0]
            if name == "actions"
            else np.flatnonzero(steps[name][:, part] @ usual < 0)
        )
        if len(rows):
            changed[name] = steps[name].copy()
            changed[name][rows, part] *= -1
    return replace(source, steps=replace(steps, fields=steps.fields | changed)) if changed else source
