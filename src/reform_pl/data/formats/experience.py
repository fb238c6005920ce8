"""The episodes that a run has played, one NPZ file each, as the environment gave them."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from reform_pl.data.formats.npz import NpzFile
from reform_pl.storage.files import atomic_write
from reform_pl.utils.errors import check_format_version

FORMAT_VERSION = 2  # It adds observations by name. A file with one array of them is still version 1.
VERSION_KEY = "reform_pl_experience"


class Played(NamedTuple):
    # [steps + 1, ...], without any stacking of frames. With cameras there is one for each of the log's names.
    observations: np.ndarray | dict[str, np.ndarray]
    actions: np.ndarray  # [steps, action_dim]
    rewards: np.ndarray  # [steps]
    terminals: np.ndarray  # [steps]
    timeouts: np.ndarray  # [steps]
    success: np.ndarray | None  # [steps], if the environment reports it

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {name: values for name, values in self._asdict().items() if values is not None}
        is_named = isinstance(self.observations, dict)
        arrays |= (arrays.pop("observations") if is_named else {}) | {VERSION_KEY: FORMAT_VERSION if is_named else 1}
        with atomic_write(path) as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        check_version(file := NpzFile(path))
        arrays: dict[str, Any] = {name: file.get(name) for name in cls._fields}
        named = {name: file[name] for name in file.headers if name not in (*cls._fields, VERSION_KEY)}
        arrays["observations"] = named or arrays["observations"]
        return cls(**arrays)


def check_version(file: NpzFile) -> None:
    check_format_version(
        {"format_version": int(file[VERSION_KEY])} if VERSION_KEY in file else {}, FORMAT_VERSION, file.path
    )
