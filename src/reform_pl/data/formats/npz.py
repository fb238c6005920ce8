"""NPZ files, read header first and never unpickled."""

import logging
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from reform_pl.storage.files import atomic_write, cache_dir, lock_beside, locked
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header, require_bytes

log = logging.getLogger(__name__)


class NpzFile(Mapping[str, np.ndarray]):
    """The arrays of a file. `headers` costs nothing; an array is read each time that it is looked up."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        with self._archive() as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            ceilings.require_at_most(ceilings.COLUMNS, len(names), "arrays", path)
            for name in names:
                with archive.open(name) as entry:
                    self.headers[name.removesuffix(".npy")] = _read_header(entry)

    def __getitem__(self, key: str) -> np.ndarray:
        return self.several([key])[0]

    def several(self, keys: Sequence[str], head: bool = False) -> list[np.ndarray]:
        with self._archive() as archive:
            return [self._read(archive, key) for key in keys]

    def _read(self, archive: zipfile.ZipFile, key: str) -> np.ndarray:
        if self.headers[key].dtype.hasobject:
            raise UserError(
                f"{key!r} in {self.path} holds pickled Python objects, which are never loaded because they can run "
                "code. Save it as one numeric array."
            )
        require_bytes(self.headers[key].nbytes, self.path)
        with archive.open(f"{key}.npy") as entry:
            return np.lib.format.read_array(entry, allow_pickle=False)

    def memory_mapped(self, key: str) -> np.ndarray:
        """The array, unpacked once into the cache and then read from there as it is used."""
        with self._archive() as archive:
            info = archive.getinfo(f"{key}.npy")
            unpacked = cache_dir() / "unpacked" / f"{self.path.stem}-{key}-{info.CRC:08x}-{info.file_size}.npy"
            with locked(lock_beside(unpacked)):
                if not unpacked.exists():
                    if info.file_size > shutil.disk_usage(unpacked.parent).free:
                        raise UserError(
                            f"{self.path} is too large for memory, and unpacking it takes {info.file_size / 1e9:,.1f} "
                            f"GB, which {unpacked.parent} does not have. Set REFORM_PL_CACHE to a larger disk."
                        )
                    log.info("Unpacking %s to %s, because it is too large for memory.", key, unpacked)
                    with archive.open(info) as entry, atomic_write(unpacked) as file:
                        shutil.copyfileobj(entry, file, 1 << 24)
        # Copy-on-write, because torch does not take read-only arrays.
        return np.load(unpacked, mmap_mode="c", allow_pickle=False)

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
            raise UserError.damaged(self.path, error) from error
        except OSError as error:
            raise UserError(f"Cannot read {self.path}: {error.strerror}.") from error


def _read_header(entry: IO[bytes]) -> Header:
    major, _ = np.lib.format.read_magic(entry)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(entry)
    return Header(shape, dtype)
