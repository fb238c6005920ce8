"""Refusing a choice of columns, or of their time axis, that may not be what the log's owner meant."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from reform_pl.data.formats.arrays import UNREAD_NUMBERS, Log
from reform_pl.data.formats.fields import named_by_user, resembles, simplified, suffix
from reform_pl.data.formats.lerobot_videos import NO_VIDEOS
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.locating import Located, is_camera
from reform_pl.utils.errors import UserError, abridged, setting

_QUANTITIES = {"pos": "position", "positions": "position", "pose": "position", "vel": "velocity"}
_QUANTITIES |= {"velocities": "velocity"} | {word: word for word in ("position", "velocity")}
_SPACES = {"joint": re.compile(r"joints?|qpos|qvel"), "cartesian": re.compile(r"cartesian|eef?|tcp|effector")}
_SAMPLE = 64
_CLEARLY = 1.5


def require_clear_columns(log: Log, leader: str, located: Located, options: LogOptions) -> None:
    given, checks, headers = named_by_user(options.columns), options.checks, log.pieces[leader].headers
    if options.is_benchmark:
        return
    if "actions" not in given:
        _refuse_several_spaces(leader, located.keys["actions"], checks)
    used = {key for keys in (*located.keys.values(), located.cameras) for key in keys}
    unusable, rows = log.notes_on(leader).unusable, headers[located.keys["actions"][0]].shape[0]
    unseen = dict(unusable)
    for field in [field for field in ("observations", "actions") if field not in given]:
        alike = {
            key: headers[key] for key in headers if key not in used and key not in unusable and resembles(key, field)
        }
        images = {key for key, header in alike.items() if is_camera(header, located.leading_axes)}
        numbers = [
            key
            for key, header in alike.items()
            if key not in images
            and (
                header is UNREAD_NUMBERS or (header.dtype.kind in "fiub" and header.shape[:1] in ((rows,), (rows + 1,)))
            )
        ]
        if numbers:
            taken = [*located.keys[field], *(located.cameras if field == "observations" else ())]
            raise checks.refusal(
                Check.UNUSED_COLUMNS,
                f"{leader} has {abridged(numbers)}, which may be part of the {field}, beside {abridged(taken)}.",
                f"To use them too: {setting(f'data.columns.{field}', [*taken, *numbers])}",
                f"To go on without them: {setting(f'data.columns.{field}', taken)}",
            )
        # Other whole numbers are a segmentation's ids.
        unseen |= {key: "its pictures are floats, and not uint8" for key in images if alike[key].dtype.kind == "f"}
    for camera, why in unseen.items() if options.cameras is None and "observations" not in given else ():
        if why != NO_VIDEOS:
            remedy = f"To go on without that camera: {setting('data.cameras', located.cameras)}"
            raise checks.refusal(Check.UNREADABLE_CAMERAS, f"{leader}: {camera} cannot be read: {why}.", remedy)
        checks.repaired(Check.UNREADABLE_CAMERAS, f"{camera} is left out: {why}.")


def _refuse_several_spaces(leader: str, keys: list[str], checks: Checks) -> None:
    """Such as a position and a velocity for the same joints, or the joints and the hand's pose."""
    forms: dict[tuple[str, str], list[str]] = defaultdict(list)  # By space and quantity, each of which may be "".
    quantities = defaultdict[tuple[str, ...], set[str]](set)  # Of what is left of each name without them.
    for key in keys:
        words = (suffix(key, "actions") or simplified(key)).split("_")
        quantity = next((_QUANTITIES[word] for word in words if word in _QUANTITIES), "")
        space = next((name for name, pattern in _SPACES.items() if any(map(pattern.fullmatch, words))), "")
        forms["" if any("grip" in word for word in words) else space, quantity].append(key)
        quantities[tuple(word for word in words if word not in _QUANTITIES)] |= {quantity} - {""}
    if len({space for space, _ in forms} - {""}) < 2 and all(len(found) < 2 for found in quantities.values()):
        return
    choices = [
        [
            key
            for (other, kind), names in forms.items()
            if other in (space, "") and kind in (quantity, "")
            for key in names
        ]
        for space, quantity in sorted(forms, key=lambda form: (form[0] != "joint", form[1]))
        if space or (quantity and not any(space for space, _ in forms))
    ]
    raise checks.refusal(
        Check.ACTION_SPACES,
        f"{leader} has its actions in several forms: {abridged(keys, 8)}. Name those that the robot is commanded in.",
        *(f"For example: {setting('data.columns.actions', names)}" for names in choices[:3]),
    )


def refuse_if_flattened(key: str, values: np.ndarray, checks: Checks) -> None:
    """Large numbers that change little, such as seconds since 1970, do not survive float32."""
    is_wide = values.dtype.kind in "fiu" and values.dtype.itemsize >= 4 and values.dtype != np.float32
    if Check.PRECISION not in checks or not is_wide or values.ndim > 2 or not (abs(values[:1]) > 1000).any():
        return
    sample = values[:1000].reshape(len(values[:1000]), -1).astype(np.float64)
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(sample, axis=0)) > 1e-12 * np.abs(sample[1:])
        lost = changes & (np.diff(sample.astype(np.float32), axis=0) == 0)
    for column in np.flatnonzero((2 * lost.sum(0) > changes.sum(0)) & (np.abs(sample[0]) > 1000)):
        name = key if sample.shape[1] == 1 else f"Column {column} of {key}"
        raise checks.refusal(
            Check.PRECISION,
            f"{name} is near {sample[0, column]:.10g}, where float32 loses most of its changes. Subtract its first "
            "value, or leave it out of data.columns.",
        )


def find_time_axis(fields: Mapping[str, np.ndarray]) -> int:
    """By the first evidence that tells the two axes apart."""
    shape, observations = fields["actions"].shape[:2], fields["observations"]
    for axis in (0, 1):
        if observations.shape[axis] == shape[axis] + 1 or (shape[1 - axis] == 1 and observations.shape[:2] == shape):
            return axis

    corner = observations[:_SAMPLE, :_SAMPLE]
    corner = corner.reshape(*corner.shape[:2], -1).astype(np.float32)
    if fields.get("next_observations", np.empty(0)).shape == observations.shape:
        following = fields["next_observations"][:_SAMPLE, :_SAMPLE].reshape(corner.shape)
        continues = [np.isclose(following[:-1], corner[1:]).mean(), np.isclose(following[:, :-1], corner[:, 1:]).mean()]
        if continues[0] != continues[1]:
            return int(np.argmax(continues))
    if "steps" in fields or "episodes" in fields or "envs" in fields:
        name = next(name for name in ("steps", "episodes", "envs") if name in fields)
        changes = [(fields[name][1:] != fields[name][:-1]).mean(), (fields[name][:, 1:] != fields[name][:, :-1]).mean()]
        return int(np.argmax(changes) if name == "steps" else np.argmin(changes))

    # A state is more like the next one than like another episode's.
    moves = [np.abs(np.diff(corner, axis=axis)).mean() for axis in (0, 1)]
    if max(moves) > _CLEARLY * min(moves):
        return int(np.argmin(moves))
    ends = sum(fields[name].astype(bool) for name in ("terminals", "dones", "timeouts") if name in fields)
    if isinstance(ends, np.ndarray) and ends.shape == shape and ends[:, :-1].any() != ends[:-1].any():
        return 0 if ends[:, :-1].any() else 1  # Ends at only the last place of one axis.
    if shape[0] <= shape[1]:
        return 1
    raise UserError(
        f"The arrays start with {list(shape)}, and nothing shows which axis is time. Give data.time_axis=1 for "
        "[episodes, steps, ...], or data.time_axis=0 for [steps, environments, ...]."
    )
