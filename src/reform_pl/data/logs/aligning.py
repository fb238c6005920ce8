"""Putting the entries of one log's vectors in the order of another's, by their names."""

from reform_pl.data.formats.fields import simplified, suffix
from reform_pl.data.log_checks import Check, Checks
from reform_pl.data.schema import Naming
from reform_pl.utils.errors import abridged


def order_like(ours: Naming, theirs: Naming, field: str, where: tuple[str, str], checks: Checks) -> list[int] | None:
    """For each of their entries, the place of ours that means the same. None if they are to be joined as they are."""
    if list(ours.items()) == list(theirs.items()):
        return None
    for names, wanted in ((_in_full(ours), _in_full(theirs)), (_bare(ours, field), _bare(theirs, field))):
        if len(set(names)) == len(names) == len(wanted) and set(names) == set(wanted):
            places = {name: place for place, name in enumerate(names)}
            return None if names == wanted else [places[name] for name in wanted]
    # An entry with no name may be any.
    differ = len(names) == len(wanted) and any(
        one and other and one != other for one, other in zip(names, wanted, strict=True)
    )
    if differ and Check.MIXED_NAMES in checks:
        both = f"{where[0]} has the {field} {abridged(names, 16)}, and {where[1]} has {abridged(wanted, 16)}."
        raise checks.refusal(
            Check.MIXED_NAMES, f"{both} Give both logs the same names, unless their order is the same."
        )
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
