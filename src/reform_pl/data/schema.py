"""What a log calls the entries of its observations and actions. Checkpoints keep it."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from reform_pl.utils.errors import printable

# For each column, in order, the names of its entries: "" where the log gives none.
Naming = dict[str, list[str]]
TASK = "task (one-hot)"  # The state's last column, in a log of several tasks. Its entries' names are theirs.


@dataclass(frozen=True)
class Schema:
    observations: Naming  # Without the cameras.
    actions: Naming
    others: list[str] = field(default_factory=list)  # The log's other columns.
    rate: float | None = None  # Steps a second.
    # Under "observations" and "actions", the `data.angles.Angle`s that are learned unwrapped.
    angles: dict[str, list[list[float]]] = field(default_factory=dict)
    # Likewise each unit quaternion's first entry, and then the four of the rotation on whose side its sign puts it.
    quaternions: dict[str, list[list[float]]] = field(default_factory=dict)
    parked: list[int] = field(default_factory=list)  # Entries of the observation whose only change is noise.
    # Entries of the observation with far values that nothing bears out, each with the range that networks see it in.
    clipped: list[list[float]] = field(default_factory=list)
    frame_sizes: dict[str, list[int]] = field(default_factory=dict)  # Each camera's height and width in the log.
    limited: bool = False  # Whether `Policy` and exports keep to the limits of the log's actions.
    task_numbers: dict[str, str] = field(default_factory=dict)  # The name of each, even if there is only one.

    @property
    def tasks(self) -> list[str]:
        return self.observations.get(TASK, [])

    @property
    def sensed(self) -> Naming:
        """The columns of the state that a robot or an environment gives."""
        return {column: names for column, names in self.observations.items() if column != TASK}

    def changes_since(self, earlier: "Schema", by_the_same_rules: bool) -> list[str]:
        """The fields that differ. Where the rules of reading differ, only what the file says is compared."""
        ours, theirs = asdict(self), asdict(earlier)
        if self.rate and earlier.rate and math.isclose(self.rate, earlier.rate, rel_tol=0.01):
            ours["rate"] = earlier.rate
        ours["others"] = earlier.others  # Nothing is learned from them.
        keys = list(ours) if by_the_same_rules else filter(theirs.get, ("observations", "actions", "rate"))
        return [key for key in keys if not _alike(ours[key], theirs[key])]


def _alike(one: Any, other: Any) -> bool:
    """In the same order too, and to within what another processor may round."""
    if isinstance(one, dict) and isinstance(other, dict):
        return _alike(list(one.items()), list(other.items()))
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    return (
        math.isclose(one, other, abs_tol=1e-6) if isinstance(one, float) and isinstance(other, float) else one == other
    )


def labels(naming: Naming) -> list[str]:
    """Each entry as messages call it: `speed`, `obs[2]` or `action[1] (elbow)`."""
    return [
        printable((f"{column}[{index}]" if len(names) > 1 else column) + (f" ({name})" if name else ""))
        for column, names in naming.items()
        for index, name in enumerate(names)
    ]


def places(naming: Naming) -> dict[str, list[int]]:
    """The entries that each name stands for: a column, `COLUMN[2]`, a named entry, or `COLUMN/ENTRY`."""
    found: dict[str, list[list[int]]] = {}
    first = 0
    for column, names in naming.items():
        named: dict[str, list[int]] = {}
        for place, name in enumerate(names, first):
            found.setdefault(f"{column}[{place - first}]", []).append([place])
            for one in {name, name.rpartition("[")[0]} - {""}:
                named.setdefault(one, []).append(place)
        for name, entries in named.items():
            found.setdefault(name, []).append(entries)
            found[f"{column}/{name}"] = [entries]
        first += len(names)
    whole, first = {}, 0
    for column, names in naming.items():
        whole[column], first = list(range(first, first + len(names))), first + len(names)
    return {name: meanings[0] for name, meanings in found.items() if len(meanings) == 1} | whole
