"""Putting the entries of one log's vectors in the order of another's, by their names."""

import logging

from reform_pl.data.legend import Naming
from reform_pl.errors import UserError, abridged
from reform_pl.formats.fields import simplified, suffix

log = logging.getLogger(__name__)


def order_like(
    ours: Naming, theirs: Naming, field: str, where: tuple[str, str], warns: bool = True
) -> list[int] | None:
    """For each of their entries, the place of ours that means the same. None if they are to be joined as they are."""
    if list(ours.items()) == list(theirs.items()):
        return None
    for names, wanted in ((_in_full(ours), _in_full(theirs)), (_bare(ours, field), _bare(theirs, field))):
        if len(set(names)) == len(names) == len(wanted) and set(names) == set(wanted):
            return None if names == wanted else list(map(names.index, wanted))
    if len(names) != len(wanted) or "" in names or "" in wanted:
        return None
    both = f"{where[0]} has the {field} {abridged(names, 16)}, and {where[1]} has {abridged(wanted, 16)}."
    if any(name in wanted and name != other for name, other in zip(names, wanted, strict=True)):
        raise UserError(f"{both} They agree neither by name nor by place. Give both logs the same names.")
    if warns:
        log.warning("%s They are joined by place.", both)
    return None


def _in_full(naming: Naming) -> list[str]:
    return [simplified(f"{key}/{name or place}") for key, names in naming.items() for place, name in enumerate(names)]


def _bare(naming: Naming, field: str) -> list[str]:
    """`elbow`, whether it is an entry of `action` or the column `action_elbow`; "" for one that has only a number."""
    found = []
    for column, names in naming.items():
        rest = simplified(column) if (rest := suffix(column, field)) is None else rest
        for place, name in enumerate(names):
            own = "" if not rest or rest.isdecimal() else rest if len(names) == 1 else f"{rest}_{place}"
            found.append(simplified(name) or own)
    return found
