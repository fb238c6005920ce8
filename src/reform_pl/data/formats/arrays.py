"""What every reader yields: named columns, in one piece or several."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header

# Of a column that a reader has seen and cannot, or need not, turn into numbers.
UNREAD, UNREAD_NUMBERS = Header((), np.dtype(object)), Header((), np.dtype(float))
_BLOCK_BYTES, _BLOCK_ROWS = 1 << 25, 256


class Arrays(Protocol):
    """Named arrays whose sizes are known before they are read.

    One that can give a column in blocks of rows has `blocks(key)`. One with `Frames` has `frames(key, rows)`. One that
    is slow to open has `several(keys, head)`.
    """

    headers: dict[str, Header]

    def __getitem__(self, key: str) -> np.ndarray: ...


class Frames(Header):
    """Of a camera whose images are decoded one at a time: [rows, height, width, channels]."""


class Fault(UserError):
    """What is wrong with some `episodes` of a `home`, or with all of it. The rest of the log can do without them."""

    def __init__(self, cause: object, home: object, episodes: Sequence[object] | None = None) -> None:
        super().__init__(str(cause))
        self.home, self.episodes = str(home), None if episodes is None else list(map(str, episodes))


@dataclass
class Notes:
    """What a reader knows of a piece, beside its columns."""

    home: str | None = None  # What its episodes are numbered within, if that is more than the piece.
    entries: dict[str, list[str]] = field(default_factory=dict)  # The names of a column's entries, such as joints.
    rate: float | None = None  # Rows a second.
    tasks: dict[str, str] = field(default_factory=dict)  # What each label in the column of tasks stands for.
    masks: list[str] = field(default_factory=list)  # The named sets of episodes that it is in.
    lines: np.ndarray | None = None  # Of each row, in a text file that has a bad value,
    empty: dict[str, np.ndarray] = field(default_factory=dict)  # and those in which a column is empty.
    unusable: dict[str, str] = field(default_factory=dict)  # Cameras that cannot be decoded, and why.
    rows: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # Fields of `data.logs.steps.Steps` that it has worked out.


@dataclass
class Log:
    layout: str
    # By the name of its file or group. No episode reaches from one piece into the next.
    pieces: dict[str, Arrays]
    pieces_are_episodes: bool = False
    action_bounds: tuple[Any, Any] = (None, None)
    notes: dict[str, Notes] = field(default_factory=dict)  # Of some of the pieces.
    faults: list[Fault] = field(default_factory=list)  # Refused until their episodes are left out.
    columns: dict[str, list[str]] | None = None  # Those of each field, where the layout itself says.

    def notes_on(self, piece: str) -> Notes:
        return self.notes.setdefault(piece, Notes())

    def home_of(self, piece: str) -> str:
        return self.notes_on(piece).home or piece


def blocks(arrays: Arrays, key: str) -> Iterator[np.ndarray]:
    """A column's rows, a few at a time where its file allows."""
    return arrays.blocks(key) if hasattr(arrays, "blocks") else iter([arrays[key]])


def several(arrays: Arrays, keys: Sequence[str], head: bool = False) -> list[np.ndarray]:
    """Columns at one opening of their file. With `head`, their first block is enough."""
    if keys and hasattr(arrays, "several"):
        return arrays.several(keys, head)
    return [next(blocks(arrays, key), np.zeros(0)) if head else arrays[key] for key in keys]


def block_slices(header: Header, multiple: int = 1) -> list[slice]:
    rows = header.shape[0]
    length = multiple * max(1, min(_BLOCK_ROWS, _BLOCK_BYTES * rows // max(1, header.nbytes)) // multiple)
    return [slice(start, start + length) for start in range(0, rows, length)]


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

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        return blocks(self._arrays, self._names[key])


class Extended:
    """Another's arrays, and some more that a reader has worked out."""

    def __init__(self, arrays: Arrays, **more: np.ndarray) -> None:
        self._arrays, self._more = arrays, more
        self.headers = arrays.headers | InMemory(more).headers

    def __getitem__(self, key: str) -> np.ndarray:
        return self._more[key] if key in self._more else self._arrays[key]


def _leaves(arrays: Any, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    ceilings.require_at_most(ceilings.NESTING, depth, "levels of nesting", "The data")
    for key, values in arrays.items():
        if isinstance(values, Mapping):  # Sorted, as a simulator's dict is joined.
            yield from _leaves(dict(sorted(values.items())), f"{prefix}{key}/", depth + 1)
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
    if isinstance(first, str | bytes):
        return array
    try:
        return np.array([np.full(np.shape(first), np.nan) if _is_missing(cell) else cell for cell in cells])
    except ValueError:  # Ragged; it matters only if the key is used.
        return array


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))
