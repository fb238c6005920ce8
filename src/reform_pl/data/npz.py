"""NPZ files, read header first and never unpickled."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from reform_pl.data.memory import Header
from reform_pl.errors import UserError


class NpzFile(Mapping[str, np.ndarray]):
    """The arrays of a file. `headers` costs nothing; an array is read each time that it is looked up."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        with self._archive() as archive:
            for name in archive.namelist():
                if name.endswith(".npy"):
                    with archive.open(name) as entry:
                        self.headers[name.removesuffix(".npy")] = _read_header(entry)

    def __getitem__(self, key: str) -> np.ndarray:
        if self.headers[key].dtype.hasobject:
            raise UserError(
                f"{key!r} in {self.path} holds pickled Python objects, which are never loaded because they can run "
                "code. Save it as one numeric array."
            )
        with self._archive() as archive, archive.open(f"{key}.npy") as entry:
            return np.lib.format.read_array(entry, allow_pickle=False)

    def __contains__(self, key: object) -> bool:
        return key in self.headers

    def __iter__(self) -> Iterator[str]:
        return iter(self.headers)

    def __len__(self) -> int:
        return len(self.headers)

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise UserError(
                f"{self.path} is truncated or damaged ({error}). Copy it again; if it is a cached file, delete it."
            ) from error
        except OSError as error:
            raise UserError(f"Cannot read {self.path}: {error.strerror}.") from error


def _read_header(entry: IO[bytes]) -> Header:
    major, _ = np.lib.format.read_magic(entry)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(entry)
    return Header(shape, dtype)
