"""Which of a log's columns make up each field."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from reform_pl.data.cameras import channels_last
from reform_pl.data.formats.arrays import Frames, Log, Notes
from reform_pl.data.formats.fields import LABELS, VECTORS, VERDICTS, match_fields, named_by_user, simplified, suffix
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.verdicts import is_verdict
from reform_pl.data.schema import Naming
from reform_pl.utils.errors import UserError, printable
from reform_pl.utils.memory import Header

Headers = Mapping[str, Header]

_REQUIRED = ("observations", "actions")
# Names that are as likely to be a file's metadata, and count only if they have a number for each row.
_IF_PER_ROW = ("steps", "times", "envs", "tasks", *VERDICTS)
_IF_IN_EVERY_PIECE = ("tasks", "times")


@dataclass
class Located:
    keys: dict[str, list[str]]
    leading_axes: int  # 2 for arrays shaped [episodes, steps, ...] or [steps, environments, ...].
    # Beside a state, or one another. A lone array of images is the observation itself.
    cameras: list[str] = field(default_factory=list)
    naming: dict[str, Naming] = field(default_factory=dict)  # Of the observations and the actions.


def locate_fields(log: Log, where: str, options: LogOptions) -> Located:
    """In the piece `where`."""
    headers, given = log.pieces[where].headers, named_by_user(options.columns)
    keys = _matched(headers, log.notes_on(where), options, where)
    located = Located(keys, _leading_axes(keys, headers))
    rows = headers[keys["actions"][0]].shape[: located.leading_axes]
    for name in keys.keys() - given.keys():
        if name in VECTORS:
            keys[name] = _parts(name, located, headers, where)
        elif name in _IF_PER_ROW and not _is_per_row(name, keys[name][0], headers, rows):
            del keys[name]
    _choose_cameras(located, headers, options, where)
    for name in VERDICTS if not options.reward_rule else ():
        if name in given:
            raise UserError(f"data.columns.{name} is for data.reward=success or data.reward=end. Give one of those.")
        keys.pop(name, None)
    if not keys["observations"]:  # Cameras alone, whose next frames are those of the next rows.
        keys.pop("next_observations", None)
    if "next_observations" in keys.keys() - given.keys():
        _mirror(keys)
    counts = Counter(map(simplified, headers))
    for name, parts in keys.items():
        if name != "times" and (twice := [part for part in parts if counts[simplified(part)] > 1]):
            raise UserError(f"{where} has {twice[0]} more than once. Keep one.")
        if name not in VECTORS and len(parts) > 1:
            raise UserError(f"{name} must be one column, but {where} gives {', '.join(parts)}.")
    return _named(located, headers, log.notes_on(where))


def require_same_fields(log: Log, name: str, expected: Located, leader: str, options: LogOptions) -> Located:
    """`expected`, with the names that this piece gives its entries."""
    headers, notes = log.pieces[name].headers, log.notes_on(name)
    if unusable := [camera for camera in expected.cameras if camera in notes.unusable]:
        raise UserError(f"{unusable[0]} cannot be read: {notes.unusable[unusable[0]]}.")
    if headers.keys() != log.pieces[leader].headers.keys():
        found = locate_fields(log, name, options)
        ours, theirs = (
            {*one.cameras, *(key for field in one.keys.keys() - set(_IF_IN_EVERY_PIECE) for key in one.keys[field])}
            for one in (found, expected)
        )
        if differing := sorted(ours ^ theirs):
            raise UserError(f"Only one of {name} and {leader} has {', '.join(differing)}. All need the same columns.")
        for optional in _IF_IN_EVERY_PIECE:
            if optional in expected.keys and found.keys.get(optional) != expected.keys[optional]:
                del expected.keys[optional]
    return _named(expected, headers, notes)


def is_camera(header: Header, leading_axes: int) -> bool:
    """By its shape and type, whatever its values."""
    image = header.shape[leading_axes:]
    is_large = header.dtype == "uint8" or math.prod(image) >= 1024
    return isinstance(header, Frames) or (sum(side >= 8 for side in image) >= 2 and is_large)


def _can_be_seen(key: str, header: Header, leading_axes: int) -> bool:
    """Pictures in uint8, and depths. Other whole numbers are more likely to be the ids of a segmentation."""
    image = header.shape[leading_axes:]
    if not is_camera(header, leading_axes) or len(image) > 3:
        return False
    is_depth = header.dtype.kind == "f" or header.dtype == "uint16" or "depth" in key.casefold()
    return header.dtype == "uint8" or (is_depth and channels_last(image)[2] == 1)


def _matched(headers: Headers, notes: Notes, options: LogOptions, where: str) -> dict[str, list[str]]:
    names, given = list(headers), named_by_user(options.columns)
    asked_for = {simplified(key) for keys in (*given.values(), options.cameras or ()) for key in keys}
    for key, why in notes.unusable.items():
        if simplified(key) in asked_for or any(suffix(key, name) == "" for name in (*_REQUIRED, "rewards")):
            raise UserError(f"{where}: {key} cannot be read: {why}.")
    keys = match_fields([name for name in names if headers[name].shape], options.columns)
    listed = printable(", ".join(names[:20])) + (", ..." if len(names) > 20 else "") or "nothing"
    for name, wanted in given.items():
        if name not in keys:
            present, simple = set(map(simplified, names)), set(map(simplified, wanted))
            if absent := [key for key in wanted if simplified(key) not in present]:
                raise UserError(f"{where} has no {', '.join(absent)} (named for {name}). It has: {listed}.")
            words = [key for key in names if simplified(key) in simple and not headers[key].shape]
            raise UserError(f"{where} has no number for each row in {', '.join(words)} (named for {name}).")
    taken = {name for parts in keys.values() for name in parts}
    rest = [name for name in names if len(headers[name].shape) > 1 and name not in taken]
    if "observations" not in keys and rest and all(_can_be_seen(name, headers[name], 1) for name in rest):
        keys["observations"] = rest
    if missing := [name for name in _REQUIRED if name not in keys]:
        absent = [*missing, *([] if "rewards" in keys else ["rewards"])]
        raise UserError(
            f"{where} has no {' and no '.join(absent)}. It has: {listed}.\n"
            f"Name the columns that hold the {missing[0]}: data.columns.{missing[0]}=[NAME,...]"
        )
    return keys


def _named(located: Located, headers: Headers, notes: Notes) -> Located:
    naming: dict[str, Naming] = {name: {} for name in _REQUIRED}
    for name in _REQUIRED:
        keys = located.keys[name]
        for key in [] if len(keys) == 1 and is_camera(headers[keys[0]], located.leading_axes) else keys:
            width, names = math.prod(headers[key].shape[located.leading_axes :]), notes.entries.get(key, [])
            naming[name][key] = names if len(set(names)) == len(names) == width else [""] * width
    return replace(located, naming=naming)


def _leading_axes(keys: dict[str, list[str]], headers: Mapping[str, Header]) -> int:
    actions, observations = (headers[keys[name][0]].shape for name in ("actions", "observations"))
    scalars = [headers[keys[name][0]].shape for name in ("rewards", "terminals", "dones") if name in keys]
    return 2 if len(observations) >= 3 and (len(actions) == 3 or (actions in scalars and actions[1:] > (1,))) else 1


def _is_per_row(name: str, key: str, headers: Headers, rows: tuple[int, ...]) -> bool:
    header = headers[key]
    is_usable = (
        is_verdict(key, header) if name in VERDICTS else name in (*LABELS, "times") or header.dtype.kind in "fiub"
    )
    return header.shape in (rows, (*rows, 1)) and is_usable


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
        if key not in whole
        and key not in numbered
        and headers[key].dtype.kind in "fiub"
        and headers[key].shape[0] in (rows, rows + 1)
    ]
    parts = [*numbered, *named] or candidates
    images = [key for key in parts if is_camera(headers[key], axes)]
    if name == "observations":  # `_choose_cameras` takes the rest of the images out.
        return [key for key in parts if key not in images or _can_be_seen(key, headers[key], axes)] or images[:1]
    return [key for key in parts if key not in images] or images[:1]


def _choose_cameras(located: Located, headers: Headers, options: LogOptions, where: str) -> None:
    """Unless the user has named them or the observations, they are all that have a picture or a depth for each row."""
    axes, seen = located.leading_axes, located.keys["observations"]
    known = [key for key in headers if _can_be_seen(key, headers[key], axes)]
    cameras = images = [key for key in seen if key in known]
    if options.cameras is not None:
        if unknown := [key for key in options.cameras if key not in known]:
            raise UserError(f"{where} has no camera {unknown[0]}. Its cameras are: {', '.join(known) or 'none'}.")
        cameras = list(dict.fromkeys(options.cameras))
    elif "observations" not in named_by_user(options.columns) and not (
        images and suffix(images[0], "observations") == ""
    ):
        rows, taken = (
            headers[located.keys["actions"][0]].shape[0],
            {key for keys in located.keys.values() for key in keys},
        )
        found = [
            key
            for key in known
            if key not in taken
            and headers[key].shape[0] in (rows, rows + 1)
            and suffix(key, "next_observations") is None
            and "next" not in simplified(key).split("_")
            and (
                headers[key].dtype.kind != "f"
                or isinstance(headers[key], Frames)
                or "depth" in key.casefold()
                or suffix(key, "observations")
            )
        ]
        cameras = [key for key in headers if key in found or key in images] if found else images
    state, lone = [key for key in seen if key not in images], (cameras or images)[:1]
    is_array = bool(lone) and headers[lone[0]].dtype == "uint8" and not isinstance(headers[lone[0]], Frames)
    if not state and is_array and (not cameras or (options.cameras is None and len(cameras) == 1)):
        state, cameras = lone, []
    if not state and not cameras:
        raise UserError(f"{where} has no state, so it needs a camera. Its cameras are: {', '.join(known)}.")
    located.keys["observations"], located.cameras = state, cameras


def _mirror(keys: dict[str, list[str]]) -> None:
    """Next observations have the same parts as the observations, in the same order."""
    following = {suffix(key, "next_observations"): key for key in keys["next_observations"]}
    rests = [suffix(key, "observations") for key in keys["observations"]]
    if rests and all(rest in following for rest in rests):
        keys["next_observations"] = [following[rest] for rest in rests]
