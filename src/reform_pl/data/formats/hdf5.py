"""HDF5 files, read header first."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from reform_pl.data.formats.arrays import block_slices
from reform_pl.data.formats.fields import verdict_field
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header


class Hdf5File:
    """The arrays of a file, by their paths within it. An array is read each time that it is looked up.

    A group's attribute that tells of success or failure is among them, as `GROUP/attrs/NAME`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        self._verdicts: dict[str, np.ndarray] = {}
        with self._open() as file:
            self._note("", file)
            file.visititems(self._note)

    def _note(self, name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            self.headers[name] = Header(item.shape, item.dtype)
        elif isinstance(item, h5py.Group):
            ceilings.require_at_most(ceilings.NESTING, name.count("/"), "levels of nesting", self.path)
            for attribute in filter(verdict_field, item.attrs):
                key, value = f"{name}/attrs/{attribute}".lstrip("/"), np.array(item.attrs[attribute])
                if value.size == 1:
                    self._verdicts[key], self.headers[key] = value.reshape(()), Header((), value.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._verdicts:
            return self._verdicts[key]
        with self._open() as file:
            return file[key][...]

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        with self._open() as file:
            for rows in block_slices(self.headers[key]):
                yield file[key][rows]

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with ExitStack() as stack:
                try:  # Without locking, which read-only and network file systems refuse.
                    file = h5py.File(self.path, "r", locking=False)
                except OSError:  # HDF5 refuses a file that this process has open in another way, as a notebook may.
                    file = h5py.File(stack.enter_context(self.path.open("rb")), "r")
                yield stack.enter_context(file)
        except (OSError, RuntimeError) as error:
            raise UserError.damaged(self.path, error) from error
