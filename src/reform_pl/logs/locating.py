"""Which of a log's columns make up each field."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from reform_pl.errors import UserError
from reform_pl.formats.fields import LABELS, VECTORS, Columns, match_fields, named_by_user, simplified, suffix
from reform_pl.support.memory import Header

_REQUIRED = ("observations", "actions")
# Names that are as likely to be a file's metadata, and count only if they have a number for each row.
_IF_PER_ROW = ("steps", "envs", "success")


@dataclass
class Located:
    keys: dict[str, list[str]]
    leading_axes: int  # 2 for arrays shaped [episodes, steps, ...] or [steps, environments, ...].
    cameras: list[str] = field(
        default_factory=list
    )  # Beside a state, or one another. A lone image is the observation itself.


def locate_fields(
    headers: Mapping[str, Header], columns: Columns | None, where: str, cameras: Sequence[str] | None = None
) -> Located:
    """`cameras` are those that the user has named; None means all that bear the observation's name."""
    names, given = list(headers), named_by_user(columns)
    keys = match_fields([name for name in names if headers[name].shape], columns)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "nothing"
    for name, wanted in given.items():
        if name not in keys:
            absent = [key for key in wanted if simplified(key) not in map(simplified, names)] or wanted
            raise UserError(f"{where} has no {', '.join(absent)} (named for {name}). It has: {listed}.")
    if missing := [name for name in _REQUIRED if name not in keys]:
        absent = [*missing, *([] if "rewards" in keys else ["rewards"])]
        raise UserError(
            f"{where} has no {' and no '.join(absent)}. It has: {listed}.\n"
            f"Name the columns that hold the {missing[0]}: data.columns.{missing[0]}=[NAME,...]"
        )

    located = Located(keys, _leading_axes(keys, headers))
    rows = headers[keys["actions"][0]].shape[: located.leading_axes]
    for name in keys.keys() - given.keys():
        if name in VECTORS:
            keys[name] = _parts(name, located, headers, where)
        elif name in _IF_PER_ROW and not _is_per_row(headers[keys[name][0]], rows, name in LABELS):
            del keys[name]
    _choose_cameras(located, headers, cameras, where)
    if "next_observations" in keys.keys() - given.keys():
        _mirror(keys)
    counts = Counter(map(simplified, names))
    for name, parts in keys.items():
        if twice := [part for part in parts if counts[simplified(part)] > 1]:
            raise UserError(f"{where} has {twice[0]} more than once. Keep one.")
        if name not in VECTORS and len(parts) > 1:
            raise UserError(f"{name} must be one column, but {where} gives {', '.join(parts)}.")
    return located


def is_camera(header: Header, leading_axes: int) -> bool:
    return sum(side >= 8 for side in header.shape[leading_axes:]) >= 2 and (
        header.dtype == "uint8" or math.prod(header.shape[leading_axes:]) >= 1024
    )


def _leading_axes(keys: dict[str, list[str]], headers: Mapping[str, Header]) -> int:
    actions, observations = (headers[keys[name][0]].shape for name in ("actions", "observations"))
    scalars = [headers[keys[name][0]].shape for name in ("rewards", "terminals", "dones") if name in keys]
    return 2 if len(observations) >= 3 and (len(actions) == 3 or (actions in scalars and actions[1:] > (1,))) else 1


def _is_per_row(header: Header, rows: tuple[int, ...], is_label: bool) -> bool:
    return header.shape in (rows, (*rows, 1)) and (is_label or header.dtype.kind in "fiub")


def _parts(name: str, located: Located, headers: Mapping[str, Header], where: str) -> list[str]:
    """Of the columns that bear a vector's name, those that it is made of."""
    candidates, axes = located.keys[name], located.leading_axes
    rests = {key: suffix(key, name) for key in candidates}
    whole = [key for key in candidates if rests[key] == ""]
    numbered = {key: int(rest) for key, rest in rests.items() if rest and rest.isdecimal()}
    # A single number beside numbered ones is a mode or a label that happens to share their name.
    if whole and not (numbered and math.prod(headers[whole[0]].shape[axes:]) == 1):
        return whole
    numbers = list(numbered.values())
    if len(numbers) > 1 and (gaps := sorted(set(range(min(numbers[0], 1), numbers[-1])) - set(numbers))):
        raise UserError(f"{where} has {name} up to {[*numbered][-1]} but not number {gaps[0]}. Add it, or renumber.")
    rows = headers[located.keys["actions"][0]].shape[0]
    named = [
        key
        for key in candidates
        if key not in (*whole, *numbered)
        and headers[key].dtype.kind in "fiub"
        and headers[key].shape[0] in (rows, rows + 1)
    ]
    parts = [*numbered, *named] or candidates
    images = [key for key in parts if is_camera(headers[key], axes)]
    if name == "observations":
        located.cameras = [key for key in images if headers[key].dtype == "uint8"]
    return [key for key in parts if key not in images] or images[:1]


def _choose_cameras(located: Located, headers: Mapping[str, Header], named: Sequence[str] | None, where: str) -> None:
    if named is not None:
        known = [
            key for key in headers if headers[key].dtype == "uint8" and is_camera(headers[key], located.leading_axes)
        ]
        if unknown := [key for key in named if key not in known]:
            raise UserError(f"{where} has no camera {unknown[0]}. Its uint8 images are: {', '.join(known) or 'none'}.")
        located.cameras = list(dict.fromkeys(named))
    if located.cameras and is_camera(headers[located.keys["observations"][0]], located.leading_axes):
        # There is no state.
        alone = named is None and len(located.cameras) == 1
        located.keys["observations"], located.cameras = (located.cameras, []) if alone else ([], located.cameras)


def _mirror(keys: dict[str, list[str]]) -> None:
    """Next observations have the same parts as the observations, in the same order."""
    following = {suffix(key, "next_observations"): key for key in keys["next_observations"]}
    rests = [suffix(key, "observations") for key in keys["observations"]]
    if rests and all(rest in following for rest in rests):
        keys["next_observations"] = [following[rest] for rest in rests]
