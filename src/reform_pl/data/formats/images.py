"""Cameras that a log holds as JPEG or PNG, or as the names of such files."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, compress
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from PIL import Image

from reform_pl.data.formats.arrays import UNREAD, Arrays, Frames, Notes, blocks, several
from reform_pl.data.formats.npz import NpzFile
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header

IMAGE_FILE = re.compile(r".+\.(jpe?g|png|bmp|tiff?|webp)\s*", re.IGNORECASE)
_MAGIC = (b"\xff\xd8\xff", b"\x89PNG", b"II*\0", b"MM\0*")
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")  # Pillow would start other programs for some of the rest.
_DEPTHS = {"I;16": np.uint16, "I;16B": np.uint16, "I": np.uint16, "F": np.float32}
_ROWS_TRIED, _FEWEST_BYTES = 8, 60


def decoded(content: bytes | Path, channels: int | None = None) -> np.ndarray:
    """[height, width, 1 or 3]: uint8, or a depth's own values."""
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(io.BytesIO(content) if isinstance(content, bytes) else content, formats=_FORMATS)
        with opened as image:
            ceilings.require_at_most(ceilings.PIXELS, image.width * image.height, "pixels", "an image")
            if image.mode in _DEPTHS:
                return np.asarray(image).astype(_DEPTHS[image.mode])[..., None]
            is_grey = channels == 1 if channels else image.mode in ("1", "L")
            return np.atleast_3d(np.asarray(image.convert("L" if is_grey else "RGB")))
    except Image.DecompressionBombError as error:
        raise UserError(f"an image has far more pixels than the limit, {ceilings.PIXELS:,}.") from error
    except (OSError, ValueError, SyntaxError) as error:
        if isinstance(content, Path):
            raise UserError.damaged(content, error) from error
        raise UserError("its bytes are not a whole image.") from error


class WithImages:
    """Another's arrays, of which those that hold encoded images are `Frames`. File names count from `folder`."""

    def __init__(self, arrays: Arrays, folder: Path, notes: Notes) -> None:
        self._arrays, self._folder, self.headers = arrays, folder, dict[str, Header]()
        self._columns: dict[str, str] = {}
        candidates = [key for key, header in arrays.headers.items() if _may_hold_images(arrays, header)]
        heads = dict(zip(candidates, several(arrays, candidates, head=True), strict=True))
        for key, header in arrays.headers.items():
            cells = [cell for cell in heads.get(key, ())[:_ROWS_TRIED] if _is_image(cell)]
            if not cells:
                self.headers[key] = header
                continue
            # Hugging Face's tables give an image as its bytes and its path.
            camera = re.sub(r"\.(bytes|path)$", "", key)
            if isinstance(self.headers.get(camera), Frames):
                continue
            self.headers[camera] = UNREAD
            for cell in cells:
                try:
                    image = decoded(self._content(cell))
                except UserError as error:
                    notes.unusable[camera] = str(error).removesuffix(".")
                    continue
                notes.unusable.pop(camera, None)
                self.headers[camera], self._columns[camera] = Frames((header.shape[0], *image.shape), image.dtype), key
                break
        for camera in self._columns:
            self.headers.pop(f"{camera}.path", None)

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._columns:
            raise UserError(f"{key} is a camera, and can only be part of the observations.")
        return self._arrays[key]

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        return blocks(self._arrays, key)

    def several(self, keys: Sequence[str], head: bool) -> list[np.ndarray]:
        return [self[key] for key in keys] if self._columns.keys() & keys else several(self._arrays, keys, head)

    def frames(self, key: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Of the rising `rows`."""
        wanted = np.isin(np.arange(rows[-1] + 1), rows)
        for cell in compress(chain.from_iterable(self.blocks(self._columns[key])), wanted):
            yield decoded(self._content(cell), self.headers[key].shape[-1])

    def _content(self, cell: Any) -> bytes | Path:
        if (name := _file_name(cell)) is None:
            if not (content := _as_bytes(cell)):
                raise UserError("there is no image.")
            return content
        # A log that has been moved still has its images beside it, under the end of their old path.
        parts = PureWindowsPath(name).parts
        places = [self._folder / name, *(self._folder.joinpath(*parts[start:]) for start in range(len(parts)))]
        if found := next((place for place in places if place.is_file()), None):
            return found
        raise UserError(f"{self._folder / name} is missing.")


def with_images(arrays: Arrays, folder: Path, notes: Notes) -> Arrays:
    wrapped = WithImages(arrays, folder, notes)
    return arrays if wrapped.headers == arrays.headers else wrapped


def _may_hold_images(arrays: Arrays, header: Header) -> bool:
    shape, dtype = header
    if dtype.hasobject and isinstance(arrays, NpzFile):  # Pickles, which matter only if the column is used.
        return False
    is_padded = dtype == np.uint8 and len(shape) == 2 and shape[1] >= _FEWEST_BYTES
    return is_padded or (len(shape) == 1 and dtype.kind in "OSUV")


def _is_image(cell: Any) -> bool:
    return bool(_file_name(cell)) or _as_bytes(cell).startswith(_MAGIC)


def _file_name(cell: Any) -> str | None:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) and not cell.startswith(_MAGIC) else cell
    return text.strip() if isinstance(text, str) and IMAGE_FILE.fullmatch(text) else None


def _as_bytes(cell: Any) -> bytes:
    return cell.tobytes() if isinstance(cell, np.ndarray | np.void) else cell if isinstance(cell, bytes) else b""
