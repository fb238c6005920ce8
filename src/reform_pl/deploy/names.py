"""Which entries each name in a dict of observations stands for. It needs no torch, so that `Client` can use it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from reform_pl.data.formats.fields import simplified, suffix
from reform_pl.data.schema import Naming, labels, places

_WHOLE = ("observation", "observations", "obs", "state")


def meanings_of(naming: Naming, cameras: Iterable[str] = ()) -> dict[str, Any]:
    """For each simplified name that may be given, its entries of the state, or else its camera."""
    whole = {name: list(range(len(labels(naming)))) for name in _WHOLE if naming}
    return whole | with_short_names(places(naming) | {name: name for name in cameras})


def with_short_names(meanings: dict[str, Any]) -> dict[str, Any]:
    """By simplified names, and also by each end of a name that is no other's."""
    ends: dict[str, list[Any]] = {}
    for name, meaning in meanings.items():
        short = [name[mark.end() :] for mark in re.finditer("[./]", name)] + [suffix(name, "observations") or ""]
        for end in {simplified(one) for one in short if one and not simplified(one).isdecimal()}:
            ends.setdefault(end, []).append(meaning)
    unique = {end: found[0] for end, found in ends.items() if all(one == found[0] for one in found)}
    return unique | {simplified(name): meaning for name, meaning in meanings.items()}


def leaves(observation: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in observation.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}/")
        elif isinstance(value, tuple) and any(map(np.ndim, value)):  # Of a Tuple space.
            yield f"{prefix}{key}", np.concatenate(list(map(np.atleast_1d, value)), axis=-1)
        else:
            yield f"{prefix}{key}", value.numpy(force=True) if hasattr(value, "requires_grad") else value


def newest_state(observation: Any, meanings: dict[str, Any], size: int) -> np.ndarray:
    """[size], with NaN for what one observation does not give."""
    given = dict(leaves(observation if isinstance(observation, Mapping) else {"observation": observation}))
    state = np.full(size, np.nan, np.float32)
    for name, values in given.items():
        entries = meanings.get(simplified(name), list(range(size)) if len(given) == 1 else None)
        if isinstance(entries, list) and np.size(values) >= len(entries):
            state[entries] = np.ravel(values)[-len(entries) :]
    return state
