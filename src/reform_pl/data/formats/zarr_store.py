"""Zarr stores, as Diffusion Policy writes them: `data/KEY`, and `meta/episode_ends`."""

import importlib
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.data.formats.arrays import UNREAD, Log, Notes, block_slices
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError, import_extra
from reform_pl.utils.memory import Header

MARKERS = (".zgroup", "zarr.json")
_DAMAGE = (OSError, ValueError, KeyError, RuntimeError, TypeError)


def read_zarr(path: Path) -> Log:
    store = ZarrStore(path)
    return Log("Zarr", {str(path): store}, notes={str(path): Notes(unusable=store.unusable)})


class ZarrStore:
    """A folder or a zip file. Each array is opened by itself, so that one whose codec is missing spoils no other."""

    def __init__(self, path: Path) -> None:
        zarr = import_extra("zarr", "zarr")
        with suppress(ImportError):
            importlib.import_module("imagecodecs.numcodecs").register_codecs(verbose=False)
        self.path, self._arrays = path, {}
        self.headers: dict[str, Header] = {}
        self.unusable: dict[str, str] = {}
        with self._reading():
            store = path if path.is_dir() else zarr.storage.ZipStore(path)
            for name, description in sorted(_descriptions(path if path.is_dir() else zipfile.Path(path))):
                key = name.removeprefix("data/").removeprefix("meta/")
                coding = json.dumps({part: value for part, value in description.items() if part != "attributes"})
                self.headers[key] = UNREAD
                if "pickle" in coding.casefold():
                    self.unusable[key] = "it is pickled, and is never loaded because that can run code"
                    continue
                try:
                    self._arrays[key] = array = zarr.open_array(store, path=name, mode="r")
                    self.headers[key] = Header(array.shape, array.dtype)
                except _DAMAGE as error:
                    codec = re.search(r"imagecodecs_\w+", coding)
                    self.unusable[key] = f"its codec {codec[0]} needs: pip install imagecodecs" if codec else str(error)

    def __getitem__(self, key: str) -> np.ndarray:
        with self._reading():
            return self._arrays[key][...]

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        with self._reading():
            for rows in block_slices(self.headers[key], self._arrays[key].chunks[0]):
                yield self._arrays[key][rows]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise UserError.damaged(self.path, error) from error


def _descriptions(folder: Path | zipfile.Path, name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Each array's name and metadata."""
    ceilings.require_at_most(ceilings.NESTING, name.count("/"), "levels of nesting", folder)
    for file in (folder / ".zarray", folder / "zarr.json"):
        if file.is_file() and "shape" in (description := ceilings.parsed_json(file.read_bytes(), file)):
            yield name, description
            return
    for member in folder.iterdir():
        if member.is_dir():
            yield from _descriptions(member, f"{name}/{member.name}".lstrip("/"))
