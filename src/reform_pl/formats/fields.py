"""The fields of a logged step, and the names that people give them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from reform_pl.errors import UserError

# Within a field, an earlier spelling wins.
SPELLINGS = {
    "observations": ("observations", "observation", "obs", "states", "state"),
    "actions": ("actions", "action", "acts", "act"),
    "rewards": ("rewards", "reward", "rews", "rew"),
    "terminals": ("terminals", "terminal", "terminations", "termination", "terminated", "is_terminal", "dones", "done"),
    "timeouts": ("timeouts", "timeout", "time_outs", "truncations", "truncation", "truncated"),
    "next_observations": ("next_observations", "next_observation", "next_obs", "obs_next", "next_states", "next_state"),
    "episodes": ("episodes", "episode", "episode_ids", "episode_id", "episode_index"),
    "masks": ("masks",),
}
REQUIRED = ("observations", "actions", "rewards", "terminals")
VECTORS = ("observations", "actions", "next_observations")
FLAGS = ("terminals", "timeouts", "masks")

# Which keys or columns make up each field, where the user says so.
Columns = Mapping[str, str | Sequence[str] | None]


def simplified(name: str) -> str:
    """`Next Obs[3] ` and `next_obs_3` are the same name, as are `Reward` and `reward`."""
    return re.sub(r"[\s_\-.\[\]/]+", "_", name.strip().lstrip("#").casefold()).strip("_")


def locate_fields(names: Sequence[str], columns: Columns | None, where: Path | str) -> dict[str, list[str]]:
    """For each field that is present, the `names` that it is made of, in order."""
    found = match_fields(names, columns)
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "nothing"
    for field, wanted in _named(columns).items():
        if field not in found:
            absent = [name for name in wanted if simplified(name) not in map(simplified, names)]
            raise UserError(f"{where} has no {', '.join(absent)} (named for {field}). It has: {listed}.")
    if missing := [field for field in REQUIRED if field not in found]:
        raise UserError(
            f"{where} has no {' and no '.join(missing)}. It has: {listed}.\n"
            f"Rename them, or name yours, as in data.columns.{missing[0]}=[NAME]."
        )
    for field, parts in found.items():
        if twice := [part for part in parts if list(map(simplified, names)).count(simplified(part)) > 1]:
            raise UserError(f"{where} has {twice[0]} more than once. Keep one.")
        if field not in _named(columns) and len(parts) > 1:
            numbers = [_number(part) for part in parts]
            if gaps := sorted(set(range(min(numbers[0], 1), numbers[-1])) - set(numbers)):
                raise UserError(f"{where} has {field} up to {parts[-1]} but not number {gaps[0]}. Add it, or renumber.")
        if field not in VECTORS and len(parts) > 1:
            raise UserError(f"{field} must be one column, but {where} gives {', '.join(parts)}.")
    return found


def match_fields(names: Iterable[str], columns: Columns | None) -> dict[str, list[str]]:
    """The fields that can be found, without judging what is missing."""
    given, by_simple = _named(columns), {simplified(name): name for name in names}
    taken = {simplified(name) for wanted in given.values() for name in wanted}
    free = {simple: name for simple, name in by_simple.items() if simple not in taken}
    found = {}
    for field, spellings in SPELLINGS.items():
        if field in given:
            if all(simplified(name) in by_simple for name in given[field]):
                found[field] = [by_simple[simplified(name)] for name in given[field]]
            continue
        for spelling in spellings:
            stem = spelling.replace("_", "_?")
            numbered = [name for simple, name in free.items() if re.fullmatch(rf"{stem}_?\d+", simple)]
            whole = [name for simple, name in free.items() if re.fullmatch(stem, simple)]
            if parts := whole or (sorted(numbered, key=_number) if field in VECTORS else []):
                found[field] = parts
                break
    return found


def _named(columns: Columns | None) -> dict[str, list[str]]:
    if unknown := set(columns or ()) - SPELLINGS.keys():
        raise UserError(f"columns names {', '.join(sorted(unknown))}, but the fields are {', '.join(SPELLINGS)}.")
    return {
        field: [names] if isinstance(names, str) else list(names) for field, names in (columns or {}).items() if names
    }


def _number(name: str) -> int:
    return int(re.findall(r"\d+", name)[-1])
