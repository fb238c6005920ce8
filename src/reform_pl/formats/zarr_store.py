"""Zarr stores, as Diffusion Policy writes them: `data/KEY`, and `meta/episode_ends`."""

from pathlib import Path

import numpy as np

from reform_pl.errors import UserError, import_extra
from reform_pl.support.memory import Header

MARKERS = (".zgroup", "zarr.json")
_DAMAGE = (OSError, ValueError, KeyError, RuntimeError)


class ZarrStore:
    """A folder or a zip file. An array is read each time that it is looked up."""

    def __init__(self, path: Path) -> None:
        zarr = import_extra("zarr", "zarr")
        self.path = path
        try:
            root = zarr.open_group(path if path.is_dir() else zarr.storage.ZipStore(path), mode="r")
            members = sorted(root.members(max_depth=None))
        except _DAMAGE as error:
            raise UserError.damaged(path, error) from error
        self._arrays = {
            name.removeprefix("data/").removeprefix("meta/"): member
            for name, member in members
            if isinstance(member, zarr.Array)
        }
        self.headers = {key: Header(array.shape, array.dtype) for key, array in self._arrays.items()}

    def __getitem__(self, key: str) -> np.ndarray:
        array = self._arrays[key]
        if "pickle" in repr(array.metadata.to_dict()).casefold().replace(repr(dict(array.attrs)).casefold(), ""):
            raise UserError(f"{key!r} in {self.path} is pickled, and is never loaded because that can run code.")
        try:
            return array[...]
        except _DAMAGE as error:
            raise UserError.damaged(self.path, error) from error
