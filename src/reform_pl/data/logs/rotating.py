"""A log's angles and quaternions, so that one rotation is learned as one value."""

from dataclasses import replace

import numpy as np

from reform_pl.data.angles import Angle
from reform_pl.data.log_checks import Check
from reform_pl.data.logs.catalogue import Catalogue
from reform_pl.data.logs.steps import Source
from reform_pl.data.rotations import continuous_signs, find_quaternions, find_wraps, usual_rotation, with_cut
from reform_pl.data.schema import labels
from reform_pl.data.suspects import sampled
from reform_pl.utils.errors import abridged

ByField = dict[str, list[list[float]]]  # As `Schema` has them.
_FIELDS = ("actions", "observations")
_ROOM_FOR_A_CUT = 0.02  # Of a turn.
_APART = 0.05  # Quaternions of either sign are two groups if none is nearer than this to a half turn from their mean.


def wrapping_angles(sources: list[Source], catalogue: Catalogue) -> tuple[ByField, list[int]]:
    """Those whose seam is to be moved, and every entry of the observation that wraps."""
    checks, moved, named, wrapping = catalogue.options.checks, ByField(), [], []
    for field in filter(sources[0].has_vectors, _FIELDS):
        all_series, found = [source.steps.series(field) for source in sources], dict[int, tuple[Angle, str]]()
        names = labels(sources[0].located.naming[field])
        for source, (values, rows, stretch) in zip(sources, all_series, strict=True):
            for angle, places in find_wraps(values, stretch):
                before, after = values[places[0] - 1 : places[0] + 1, angle.entry]
                where = catalogue.place(source.steps, rows[places[0]])
                wraps = f"{names[angle.entry]} wraps from {before:.4g} to {after:.4g} at {where}"
                found.setdefault(angle.entry, (angle, wraps))
        wrapping += list(found) if field == "observations" else []
        for entry, (angle, wraps) in sorted(found.items()) if Check.ANGLES in checks else ():
            angle, room = with_cut(angle, np.concatenate([series.values[:, entry] for series in all_series]))
            if room >= _ROOM_FOR_A_CUT:
                moved.setdefault(field, []).append(list(angle))
                named.append(wraps)
            elif field == "actions":  # An input that jumps can be learned, but an output passes through its jump.
                cause = f"{wraps}, and goes all the way round, so a policy would give values between its two ends."
                raise checks.refusal(Check.ANGLES, f"{cause} Log it as a change of angle, or as a quaternion.")
    if named:
        checks.repaired(Check.ANGLES, f"Angles are learned unwrapped, and commanded as logged: {abridged(named, 3)}.")
    return moved, wrapping


def with_consistent_quaternions(sources: list[Source], catalogue: Catalogue) -> tuple[list[Source], ByField]:
    """Each quaternion is noted as its first entry, and then the rotation on whose side it is to lie."""
    checks, noted, turned = catalogue.options.checks, ByField(), []
    for field in filter(sources[0].has_vectors, _FIELDS) if Check.QUATERNIONS in checks else ():
        all_series, names = [one.steps.series(field) for one in sources], labels(sources[0].located.naming[field])
        sample = np.concatenate([sampled(series.values, len(names)) for series in all_series])
        for first in find_quaternions(sample, names):
            part = slice(first, first + 4)
            usual = usual_rotation(sample[:, part])
            signs = [continuous_signs(one.values[:, part], one.stretch, usual) for one in all_series]
            flips = sum(
                np.count_nonzero(np.diff(sign) * (np.diff(one.stretch) == 0))
                for sign, one in zip(signs, all_series, strict=True)
            )
            if field == "observations" and not flips and abs(sample[:, part] @ usual).min() < _APART:
                continue  # It turns smoothly through both signs, which the side of `usual` would break.
            noted.setdefault(field, []).append([first, *usual.tolist()])
            changed = [_signed(source, field, part, sign, usual) for source, sign in zip(sources, signs, strict=True)]
            if any(new is not old for new, old in zip(changed, sources, strict=True)):
                turned.append(f"{names[first]} to {names[first + 3]} ({flips:,} flips within episodes)")
            sources = changed
    if turned:
        checks.repaired(Check.QUATERNIONS, f"Quaternions change sign, and are made consistent: {abridged(turned, 3)}.")
    return sources, noted


def _signed(source: Source, field: str, part: slice, signs: np.ndarray, usual: np.ndarray) -> Source:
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
