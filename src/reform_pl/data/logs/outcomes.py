"""How each episode ended: in success, in a terminal state, or by being cut short."""

from dataclasses import replace

import numpy as np

from reform_pl.data.formats.arrays import UNREAD, UNREAD_NUMBERS
from reform_pl.data.formats.clocks import LONG_WAIT
from reform_pl.data.formats.fields import Field, verdict_field
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.log_options import LogOptions
from reform_pl.data.logs.steps import LogSource, Steps
from reform_pl.data.logs.verdicts import as_verdicts, is_verdict
from reform_pl.data.suspects import sampled
from reform_pl.utils.errors import UserError

# Equal lengths show a time limit only among this many episodes, or in episodes of this many steps.
_MANY_EPISODES, _MANY_STEPS = 5, 10


def with_episode_verdicts(source: LogSource, options: LogOptions) -> Steps:
    """`succeeded` and `failed` are set in the rows of episodes that an attribute, or an array of its own, judges."""
    steps, marks = source.steps, {name: np.zeros(len(source.steps), bool) for name in ("succeeded", "failed")}
    if not options.reward_rule:
        return steps
    per_row = {key for keys in source.located.keys.values() for key in keys}
    for name, rows in steps.by_origin():
        piece, episode = source.log.pieces[name], steps["episode"][rows] - steps["episode"][rows.start]
        for key, header in piece.headers.items():
            is_unread = header is UNREAD or header is UNREAD_NUMBERS
            if is_unread or key in per_row or not (field := verdict_field(key)) or not is_verdict(key, header):
                continue
            if header.shape[:1] == (rows.stop - rows.start,) and header.shape[0] > episode[-1] + 1:
                continue  # A second column, beside the one that is read for each row.
            said: np.ndarray = as_verdicts(f"{name}: {key}", piece[key]).ravel()
            if len(said) not in (1, episode[-1] + 1) and episode[-1]:
                raise UserError(f"{name}: {key} has {len(said):,} values, for {episode[-1] + 1:,} episodes.")
            said = said[episode] if len(said) == episode[-1] + 1 else np.atleast_1d(said.any())
            marks["succeeded"][rows] |= said & (field == "success")
            marks["failed"][rows] |= said != (field == "success")
    return replace(steps, fields=steps.fields | marks)


def with_terminals(source: LogSource, options: LogOptions) -> Steps:
    """With `terminal` [rows]: after which steps no value follows. A rule of `data.reward` also sets the rewards."""
    steps, rule = source.steps, options.reward_rule
    if rule == "end" and "episodes" not in steps:
        steps = _ended_at_pauses(source, options.checks)
    if rule is None:
        terminal = _marked(steps)
        if Check.TIME_LIMITS in options.checks and ("rewards" in steps or options.reward):
            terminal = terminal & ~_at_the_time_limit(source, terminal, options.checks)
        return replace(steps, fields=steps.fields | {"terminal": terminal})

    ends, episode = steps["lasts"], np.cumsum(steps["lasts"]) - steps["lasts"]

    def ever(*names: Field) -> np.ndarray:
        return np.bincount(episode, steps.flag(*names))[episode] > 0

    failed, succeeded = ever("failure", "failed"), ever("success", "succeeded")
    if rule == "success":
        if "success" not in steps and not steps.flag("succeeded", "failed").any():
            raise UserError("data.reward=success needs a column of successes. Name it: data.columns.success=NAME")
        terminal = (steps["success"] if "success" in steps else ends & succeeded) & ~failed
    elif Check.FAILURES in options.checks:
        is_terminal = np.bincount(episode, _marked(steps))[episode] > 0
        # Where some episodes reach a terminal state, those that do not were cut short.
        is_cut = "success" in steps or (~is_terminal & (ever("timeouts") | is_terminal.any()))
        terminal = ends & ~failed & (succeeded | np.logical_not(is_cut))
        if lost := int(ends.sum() - terminal.sum()):
            found = f"{lost:,} of {ends.sum():,} episodes in {source.name} failed or were cut short"
            options.checks.repaired(Check.FAILURES, f"{found}, and do not end in success.")
    else:
        terminal = ends
    return replace(steps, fields=steps.fields | {"terminal": terminal})


def _ended_at_pauses(source: LogSource, checks: Checks) -> Steps:
    """One recording may hold several demonstrations. After a long pause in one, the state is near where it stopped."""
    steps, states = source.steps, source.steps["observations"]
    rows = np.flatnonzero(steps["gaps"] & ~steps["ends"])
    if "times" not in steps or not len(rows) or not source.has_vectors("observations"):
        return steps
    waits = np.diff(steps["times"])
    rows = rows[waits[rows] > LONG_WAIT * np.nanmedian(waits)]
    firsts = np.flatnonzero(np.roll(steps["ends"], 1))
    sample = sampled(states, states.shape[1])
    scale = np.where(sample.std(0) > 0, sample.std(0), np.inf)
    to_stop, to_start = (
        np.linalg.norm((states[rows + 1] - states[other]) / scale, axis=1)
        for other in (rows, firsts[np.searchsorted(firsts, rows, "right") - 1])
    )
    if not (is_end := np.isin(np.arange(len(steps)), rows[2 * to_stop >= to_start])).any():
        return steps
    found = f"{source.name} starts afresh after {is_end.sum():,} of its pauses. A demonstration ends at each."
    checks.repaired(Check.PAUSES, found)
    return replace(steps, fields=steps.fields | {name: steps[name] | is_end for name in ("ends", "lasts")})


def require_some_success(sources: list[LogSource], options: LogOptions) -> None:
    if options.reward_rule and not any(source.steps["terminal"].any() for source in sources):
        cause = f"data.reward={options.reward_rule} rewards success, and no episode of this log has any."
        if options.reward_rule == "success":
            raise UserError(f"{cause} Name the column that marks it: data.columns.success=NAME")
        raise options.checks.refusal(
            Check.FAILURES, f"{cause} Each is marked as failed or truncated, or has no verdict."
        )


def _marked(steps: Steps) -> np.ndarray:
    if "masks" in steps:  # As in OGBench and FQL, the other flags then only end episodes.
        return ~steps["masks"]
    if "terminals" in steps:  # Even on the last step that the time limit allows.
        return steps["terminals"]
    return steps.flag("dones") & ~steps.flag("timeouts")


def _at_the_time_limit(source: LogSource, terminal: np.ndarray, checks: Checks) -> np.ndarray:
    """[rows]: the `terminal` ones that only a clock explains, in a log with one flag for every kind of end."""
    steps, none = source.steps, np.zeros(len(terminal), bool)
    if (
        "timeouts" in steps
        or "masks" in steps
        or ("terminals" in steps and ("dones" in steps or "episode_ends" in steps))
    ):
        return none
    stops = np.flatnonzero(steps["lasts"])
    lengths = np.diff(stops, prepend=-1)
    longest, finals = lengths.max(), stops - ~steps["acted"][stops]
    at_limit = finals[(lengths == longest) & (terminal[stops] | terminal[finals]) & ~terminal[finals - 1]]
    signs = (len(at_limit) >= _MANY_EPISODES, longest >= _MANY_STEPS)
    stands_out = len(at_limit) > max(1, len(stops) / 10, 3 * np.isin(lengths, (longest - 1, longest - 2)).sum())
    if longest < 2 or not stands_out or not (all(signs) if "terminals" in steps else any(signs)):
        return none
    if len(at_limit) < min(_MANY_EPISODES, len(stops) - 1):
        return none
    if "rewards" in steps:  # A step that is rewarded as no other is has reached something.
        others, last = steps["rewards"][~terminal & steps["acted"]], steps["rewards"][at_limit]
        margin = np.ptp(others) / 2 if len(others) else 0
        if len(others) and ((last < others.min() - margin) | (last > others.max() + margin)).any():
            return none
    flag = source.located.keys["terminals" if "terminals" in steps else "dones"][0]
    checks.repaired(
        Check.TIME_LIMITS,
        f"{flag} is set at step {longest:,} in {len(at_limit):,} of {len(stops):,} episodes, and none is longer. That "
        "is read as a time limit, after which value goes on.",
    )
    none[at_limit] = none[stops[np.isin(finals, at_limit)]] = True
    return none
