"""What every reader yields: named columns, in one piece or several."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from reform_pl.support.memory import Header

# Of a column that a reader has seen and cannot, or need not, turn into numbers.
UNREAD = Header((), np.dtype(object))


class Arrays(Protocol):
    """Named arrays whose sizes are known before they are read."""

    headers: dict[str, Header]

    def __getitem__(self, key: str) -> np.ndarray: ...


@dataclass
class Log:
    layout: str
    # By the name of its file or group. No episode reaches from one piece into the next.
    pieces: dict[str, Arrays]
    pieces_are_episodes: bool = False
    action_bounds: tuple[Any, Any] = (None, None)


class InMemory:
    """A mapping, with nested ones under paths as in HDF5, or a DataFrame."""

    def __init__(self, arrays: Any) -> None:
        self._arrays = {key: _as_array(values) for key, values in _leaves(arrays)}
        self.headers = {key: Header(array.shape, array.dtype) for key, array in self._arrays.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        return self._arrays[key]


class Renamed:
    """Some of another's arrays, under the keys of `names`."""

    def __init__(self, arrays: Arrays, names: Mapping[str, str]) -> None:
        self._arrays, self._names = arrays, names
        self.headers = {new: arrays.headers[old] for new, old in names.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        return self._arrays[self._names[key]]


class Extended:
    """Another's arrays, and some more that a reader has worked out."""

    def __init__(self, arrays: Arrays, **more: np.ndarray) -> None:
        self._arrays, self._more = arrays, more
        self.headers = arrays.headers | InMemory(more).headers

    def __getitem__(self, key: str) -> np.ndarray:
        return self._more[key] if key in self._more else self._arrays[key]


def _leaves(arrays: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, values in arrays.items():
        if isinstance(values, Mapping):  # Sorted, as `Policy.act` joins a dict.
            yield from _leaves(dict(sorted(values.items())), f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", values


def _as_array(values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.fromiter(values, object, len(values))
    if array.dtype != object or array.ndim != 1:
        return array
    # Cells that hold vectors, as in a DataFrame. A missing one is a row of NaN.
    cells = array.tolist()
    first = next((cell for cell in cells if not _is_missing(cell)), "")
    if isinstance(first, str):
        return array
    try:
        return np.array([np.full(np.shape(first), np.nan) if _is_missing(cell) else cell for cell in cells])
    except ValueError:  # Ragged; it matters only if the key is used.
        return array


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))
