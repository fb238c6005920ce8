"""Pairing commands with values that come at times of their own: what begins late, and what falls silent."""

from collections.abc import Mapping, Sequence

import numpy as np

from reform_pl.data.formats.fields import simplified
from reform_pl.data.log_checks import MOST_LEFT_OUT, Check, Checks
from reform_pl.utils.errors import UserError, setting

# What a topic, joint or column holds before its first message: one number, or one for each entry.
FirstValues = Mapping[str, float | Sequence[float]]

_ALWAYS_FEW, _MOST_SECONDS_LOST = 2, 1.0
# A publisher is silent after this many of its usual periods. One with fewer messages speaks only on a change.
_STALE_PERIODS, _FEWEST_MESSAGES = 10, 5


def first_value(given: FirstValues | None, names: Sequence[str], width: int) -> np.ndarray | None:
    """[width]: the value that is given under any of `names`."""
    for key, value in (given or {}).items():
        if simplified(key) in map(simplified, names):
            if np.size(value) not in (1, width):
                raise UserError(f"data.first_values gives {np.size(value)} numbers for {key}, which has {width}.")
            return np.broadcast_to(np.asarray(value, float).ravel(), width)
    return None


def check_late(where: str, name: str, lost: int, total: int, seconds: float, checks: Checks, key: str | None) -> None:
    """Of `total` commands, `lost` came before the first value of `name`, which `key` would set in data.first_values."""
    if not lost or (Check.LATE_TOPICS not in checks and lost < total):
        return
    found = f"{where}: {lost:,} of {total:,} commands come before the first value of {name}."
    if lost == total or (lost > _ALWAYS_FEW and (lost > MOST_LEFT_OUT * total or seconds > _MOST_SECONDS_LOST)):
        remedy = (
            key and f"To say what it was until then, put that in place of 0: {setting('data.first_values', {key: 0})}"
        )
        raise checks.refusal(Check.LATE_TOPICS, found, remedy or "")
    checks.repaired(Check.LATE_TOPICS, f"{found} They are left out.", is_optional=False)


def stale(times: np.ndarray, ticks: np.ndarray, least: float, is_command: bool) -> np.ndarray:
    """[ticks]: at which the latest of `times` is older than `least`, and than its publisher ever lets it be.

    A controller keeps to its last command, so a command that is silent for a while and then goes on is not stale.
    """
    if len(times) < _FEWEST_MESSAGES:
        return np.zeros(len(ticks), bool)
    latest = times[-1] if is_command else times[(np.searchsorted(times, ticks, side="right") - 1).clip(0)]
    return ticks - latest > max(least, _STALE_PERIODS * np.median(np.diff(times)))


def check_silent(where: str, name: str, is_stale: np.ndarray, is_command: bool, checks: Checks) -> np.ndarray:
    """[ticks]: those to leave out."""
    if Check.SILENT_TOPICS not in checks or not is_stale.any():
        return np.zeros_like(is_stale)
    found = f"{where}: {name} falls silent, and is stale at {is_stale.sum():,} of {len(is_stale):,} commands"
    found += f", from frame {is_stale.argmax()}."
    if is_stale.mean() > MOST_LEFT_OUT:
        raise checks.refusal(Check.SILENT_TOPICS, f"{found} If it is sent only when it changes, the log is right.")
    if is_command:
        return np.zeros_like(is_stale)
    checks.repaired(Check.SILENT_TOPICS, f"{found} Those are left out.")
    return is_stale
