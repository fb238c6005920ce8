"""The fields of a logged step, and the names that people give them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Literal

from reform_pl.utils.ceilings import COLUMNS
from reform_pl.utils.errors import UserError

# Within a field, an earlier spelling wins. Next observations come first, so that obs_next is no part of obs.
_SPELLINGS = {
    "next_observations": "next_observations next_observation next_obs obs_next next_states next_state new_obs "
    "new_state state_next observation_next observations_next",
    "observations": "observations observation obs states state",
    "actions": "actions action acts act",
    "rewards": "rewards reward rews rew next_reward",
    "terminals": "terminals terminal terminations termination terminated terminateds is_terminal is_terminated "
    "absorbing is_absorbing",
    "dones": "dones done is_done next_done",
    "timeouts": "timeouts timeout time_outs truncations truncation truncated truncateds is_truncated "
    "time_limit_truncated info_time_limit_truncated infos_time_limit_truncated",
    "masks": "masks",
    "success": "success successes is_success next_success succeeded successful is_successful outcome verdict result",
    "failure": "failure failures is_failure failed is_failed fail",
    "episodes": "episodes episode episode_ids episode_id episode_index episode_idx episode_number eps_id ep_id ep "
    "trajectory_id trajectory traj_id traj demo_id",
    "episode_starts": "episode_starts episode_start is_first",
    "episode_ends": "episode_terminals episode_terminal episode_ends episode_end is_last",
    "episode_lengths": "episode_lengths traj_lengths",
    "steps": "step steps time_step time_steps step_index step_id frame_index t",
    "times": "timestamp timestamps time_stamp time stamp",
    "envs": "env_id env_ids env_index env_idx env",
    "tasks": "task_index task_id task_name task tasks",
}
SPELLINGS = {field: spellings.split() for field, spellings in _SPELLINGS.items()}
# Of a step: those that a log may have, and then those that reading works out. See `data.logs.steps.Steps`.
Field = Literal[
    "observations", "next_observations", "actions", "rewards", "terminals", "dones", "timeouts", "masks", "success",
    "failure", "episodes", "episode_starts", "episode_ends", "steps", "times", "envs", "tasks",
    "pieces", "rows", "frames", "weights", "acted", "followed", "flawed", "unrewarded", "left_out", "ends", "lasts",
    "gaps", "episode", "succeeded", "failed", "terminal",
]  # fmt: skip
VECTORS: tuple[Field, ...] = ("observations", "actions", "next_observations")
FLAGS = ("terminals", "dones", "timeouts", "masks", "episode_starts", "episode_ends")
FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar"), 1.0)
FLAG_WORDS |= dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"), 0.0)
LABELS = ("episodes", "envs", "tasks")
VERDICTS = ("success", "failure")
_WITHIN = r"(.*_)?(infos?|episode|ep|task|next|meta|metadata|attrs|obs|observations?|eval)_(is_)?"
# Longer names of some fields, which count where none of the spellings is there.
_LONGER = {
    "success": re.compile(rf"{_WITHIN}(success|succeeded|successful)"),
    "failure": re.compile(rf"{_WITHIN}(failure|failed|fail)"),
    "times": re.compile(r"(time|time_?stamp|stamp|t)_\(?(s|secs?|seconds|ms|us|ns)\)?"),
}
_COMMANDS = {"action", "actions", "cmd", "command", "commands"}
_CAMERA = re.compile(r"images?|img|pixels|rgb")
# action_gripper is a part of the action, and action_log_prob only says something about it.
_ABOUT = re.compile(
    r"(.*_)?(ids?|time|probs?|logp|logprobs?|logits|dist_inputs|masks?|pad|mean|std|var|rms|dim|space|shape|names?"
    r"|noise|prev|previous|success|failure)(_\d+)?|(.*_)?(timestamps?|infos?)(_.*)?"
)
# These may be either: action_index can be a finger's.
_MAY_BE_ABOUT = re.compile(r"(.*_)?(idx|index|low|high|min|max|values?)(_\d+)?")

# Which keys or columns make up each field, where the user says so.
Columns = Mapping[str, str | Sequence[str] | None]


@lru_cache(4 * COLUMNS)
def simplified(name: str) -> str:
    """`Next Obs[3] `, `next_obs|3` and `next_obs_3` are the same name, as are `Reward` and `reward`."""
    numbered = re.sub(r"\W+(\d+)[)}>]?$", r"_\1", name.strip().lstrip("#").casefold())
    return re.sub(r"[\s\x00-\x1f_\-.:\[\]/]+", "_", numbered).strip("_")


def suffix(name: str, field: str) -> str | None:
    """What follows one of the field's spellings: "" for obs, "3" for obs3, "theta" for obs_theta; else None."""
    found = (_after(spelling, simplified(name)) for spelling in SPELLINGS[field])
    return next((rest for rest in found if rest is not None), None)


def resembles(name: str, field: str) -> bool:
    """Whether a column that was not taken for part of the observations or actions might be meant as one."""
    if (rest := suffix(name, field)) is not None:
        is_another_view = field == "observations" and not rest  # As a simulator's `state` beside `obs`.
        return not (is_another_view or _ABOUT.fullmatch(rest) or suffix(name, "next_observations") is not None)
    words = simplified(name).split("_")
    if field != "actions" or {"next", "prev", "previous", "last", "obs", "observation", "observations"} & set(words):
        return False
    return bool(_COMMANDS & set(words)) and not _is_remark(simplified(name))


def _is_remark(simple: str) -> bool:
    return bool(_ABOUT.fullmatch(simple) or _MAY_BE_ABOUT.fullmatch(simple))


def _after(spelling: str, simple: str) -> str | None:
    match = _pattern(spelling).fullmatch(simple)
    return match and (match[1] or match[2] or "")


@cache
def _pattern(spelling: str) -> re.Pattern[str]:
    return re.compile(rf"{spelling.replace('_', '_?')}(?:_?(\d+)|_(.+))?")


def match_fields(names: Iterable[str], columns: Columns | None) -> dict[str, list[str]]:
    """For each field, the names that may belong to it: the whole, then numbered parts, then named ones."""
    given, free = named_by_user(columns), {simplified(name): name for name in names}
    found = {
        field: [free[simplified(name)] for name in wanted]
        for field, wanted in given.items()
        if all(simplified(name) in free for name in wanted)
    }
    taken = [name for wanted in given.values() for name in wanted]
    for field in SPELLINGS:
        for name in taken:
            free.pop(simplified(name), None)
        is_open = (columns or {}).get(field) is None  # An empty list says that the log has none.
        if is_open and (taken := _best_spelling(field, free)):
            found[field] = taken
    if "observations" not in found | given and (cameras := [n for s, n in free.items() if _CAMERA.fullmatch(s)]):
        found["observations"] = cameras
    return found


def _best_spelling(field: str, names: dict[str, str]) -> list[str]:
    only_named: list[str] = []
    for spelling in SPELLINGS[field]:
        start = spelling.partition("_")[0]
        alike = {simple: name for simple, name in names.items() if simple.startswith(start)}
        rests = {name: rest for simple, name in alike.items() if (rest := _after(spelling, simple)) is not None}
        whole = [name for name, rest in rests.items() if not rest]
        if field not in VECTORS:
            rests = {}
        numbered = sorted((name for name, rest in rests.items() if rest.isdecimal()), key=lambda n: int(rests[n]))
        named = [name for name, rest in rests.items() if rest and not rest.isdecimal() and not _is_remark(rest)]
        if whole or numbered:
            return whole + numbered + named
        only_named = only_named or named
    if field in _LONGER:
        return [name for simple, name in names.items() if _LONGER[field].fullmatch(simple)][:1]
    return only_named


def verdict_field(name: str) -> str | None:
    """Whether a column or an attribute tells of `success` or of `failure`."""
    simple = simplified(name)
    return next((one for one in VERDICTS if simple in SPELLINGS[one] or _LONGER[one].fullmatch(simple)), None)


def named_by_user(columns: Columns | None) -> dict[str, list[str]]:
    if unknown := set(columns or ()) - SPELLINGS.keys():
        raise UserError(f"columns names {', '.join(sorted(unknown))}, but the fields are {', '.join(SPELLINGS)}.")
    return {
        field: [names] if isinstance(names, str) else list(names) for field, names in (columns or {}).items() if names
    }
