"""Every check that a user's log goes through. Each repairs what it finds and says so, or refuses the log.

The table in docs/checks.md is made from this list.
"""

import logging
from collections.abc import Iterable
from enum import Enum
from typing import Self

from reform_pl.utils.errors import UserError, did_you_mean, printable, setting

log = logging.getLogger(__name__)

# A repair may cost this fraction of a log's rows. Beyond it the fault is no accident, and the log is refused.
MOST_LEFT_OUT = 0.1


class Check(Enum):
    """What it finds; its repair or refusal; and the setting that overrides it, if that is not `data.skip_checks`."""

    FAILURES = (
        "With `data.reward=end`, episodes that are marked as failed or truncated",
        "They do not end in success. A log with no success left is refused.",
    )
    TIME_LIMITS = (
        "`done` at the same step of many episodes, with no column of timeouts",
        "It is read as a time limit, and not as a terminal state.",
    )
    CONSTANT_REWARDS = (
        "Rewards that are all equal, and so rank nothing",
        "The log is read as having none. Algorithms that need them refuse it, unless they are fine-tuned online.",
    )
    MISSING_VALUES = (
        "NaN, infinity or empty cells",
        "Short gaps are filled, and other such steps are left out. If this check is skipped, they are refused.",
    )
    DROPOUTS = (
        "Values that leap to exactly zero and back, where the rest of the log contradicts them",
        "They are treated as missing values.",
    )
    SPIKES = (
        "Values that leap far beyond an entry's range and back, and that nothing responds to",
        "If the rest of the log contradicts them, they are treated as missing values. See [below](#bad-values).",
    )
    ANGLES = (
        "Angles that wrap, in radians or degrees, where nothing responds to the jump",
        "They are learned unwrapped, and commanded in the log's range. An action that goes all the way round is "
        "refused.",
    )
    QUATERNIONS = (
        "Quaternions, by their names or by keeping unit length as they turn",
        "Their signs are made consistent, and commands are normalised.",
    )
    PARKED_ENTRIES = (
        "Entries that hardly vary and have nothing to do with the actions, such as a parked joint",
        "They are not magnified when observations are standardised.",
    )
    PRECISION = ("Large numbers whose changes float32 would lose, such as seconds since 1970", "The log is refused.")
    ACTION_BOUNDS = (
        "Actions beyond the bounds that you or the environment gave",
        "They are clipped. If most of an entry's values are beyond, the log is refused.",
    )
    IDLE_STARTS = (
        "Ten or more steps in which nothing moves, at the start of most episodes of a log with no rewards",
        "They are left out.",
    )
    FROZEN_CAMERAS = ("A camera whose picture stands still while the robot moves", "The log is refused.")
    COPIED_STATES = (
        "Actions that equal the state in their own row, and move nothing else",
        "The log is refused. `data.shift=[actions]` takes the next row's.",
    )
    LATE_ACTIONS = (
        "Rows that hold the action which led to them, as Dreamer's do",
        "The log is refused. `data.shift=[actions,rewards]` takes the next row's.",
    )
    PADDING = ("Rows of zeros after the last step, or rows that `masks` marks as padding", "They are left out.")
    AUTORESETS = ("Steps in which a Gymnasium vector environment only reset", "They are left out.")
    PAUSES = (
        "Skips in the step counter, and pauses in the clock",
        "No transition is made across them. With `data.reward=end`, a long pause ends a demonstration, unless the "
        "robot goes on from where it stopped.",
    )
    RESETS = (
        "Jumps of the whole state that no action brings about, in a log that marks no timeouts",
        "An episode ends there. If the log marks other ends, only the transition is left out.",
    )
    LATE_TOPICS = (
        "Commands from before a topic's first message",
        "A few are left out. More are refused until `data.first_values` gives the topic's value.",
    )
    SILENT_TOPICS = (
        "A topic or joint that stops being published",
        "A few stale rows are left out, and more are refused.",
    )
    JOINT_FIELDS = (
        "Messages without the field that their joints mostly have, such as a stop that gives only velocities",
        "A few are left out. More are refused until the column names its field.",
    )
    TRAJECTORIES = (
        "Trajectory messages whose points lie further ahead than the next command",
        "The action is the trajectory's value at the next command. If the first point is far later, the log is "
        "refused.",
    )
    METADATA = (
        "A LeRobot dataset whose `meta/` disagrees with its files",
        "Episodes with no rows are left out. Those that are unlisted, or of another length, are refused.",
    )
    MIXED_TASKS = (
        "Episodes of several tasks",
        "The policy is [told its task](goals.md#logs-of-several-tasks). If this check is skipped, they are one task.",
    )
    MIXED_RATES = ("Logs whose rates differ by over 15%", "They are refused.")
    MIXED_UNITS = (
        "Logs whose values differ by a unit's factor, or whose actions differ in size but not in effect",
        "They are refused.",
    )
    MIXED_NAMES = (
        "Logs that give their entries other names",
        "They are refused. If this check is skipped, they are joined by position.",
    )
    LIMITS = (
        "The range and speed of the log's actions, and those with only two values",
        "The policy keeps to them: see [safe commands](robot.md#safe-commands).",
    )
    UNUSED_COLUMNS = (
        "Columns that look like part of the action or observation, and would be left out",
        "The log is refused.",
        "`data.columns`",
    )
    ACTION_SPACES = (
        "Actions that are logged in several forms, such as joint and Cartesian",
        "The log is refused.",
        "`data.columns.actions`",
    )
    UNREADABLE_CAMERAS = (
        "A camera that cannot be decoded",
        "The log is refused. A LeRobot dataset with no videos at all is read without them.",
        "`data.cameras`",
    )
    UNIT_ROWS = ("A row of units below a table's header", "It is left out.", "None")
    TWO_RATES = (
        "States and commands at two rates",
        "Each command is paired with the latest state. Of a recording of whole chunks, only each chunk's first step "
        "is sampled.",
        "None",
    )

    def __init__(self, finds: str, outcome: str, override: str = "") -> None:
        self.key, self.finds, self.outcome, self.override = self.name.lower(), finds, outcome, override


class Checks:
    """Those that are to run. `if Check.SPIKES in checks` comes before each."""

    def __init__(self, skipped: Iterable[str] | str = ()) -> None:
        self.skipped = sorted({skipped} if isinstance(skipped, str) else set(skipped))
        known = [check.key for check in Check if not check.override]
        if unknown := [name for name in self.skipped if name not in known]:
            hint = did_you_mean(unknown[0], known)
            raise UserError(f"data.skip_checks has {unknown[0]}.{hint} The checks are: {', '.join(known)}.")

    @classmethod
    def of_a_benchmark(cls) -> Self:
        """Its data is taken as it was published."""
        return cls(check.key for check in Check if not check.override and check is not Check.FAILURES)

    def __contains__(self, check: Check) -> bool:
        return check.key not in self.skipped

    def repaired(self, check: Check, found: str, is_optional: bool = True) -> None:
        """`found` says what was found, and what was done about it. It `is_optional` if skipping the check undoes it."""
        line = f"{found} {self.way_round(check) if is_optional else ''}".strip()
        log.warning("%s", printable(line), extra={"label": "Repaired"})

    def refusal(self, check: Check, found: str, *remedies: str) -> UserError:
        return UserError("\n".join(filter(None, [found, *remedies, self.way_round(check)])))

    def way_round(self, check: Check) -> str:
        if check.override or check is Check.MISSING_VALUES:
            return ""
        return f"To take the log as it is: {setting('data.skip_checks', [*self.skipped, check.key])}"
