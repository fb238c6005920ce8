"""Fetching a file once, whole, however many jobs want it."""

import os
import shutil
from pathlib import Path
from typing import Any

from reform_pl.storage.files import lock_beside, locked, write_text
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError


class DownloadError(UserError):
    """The file could not be fetched; other sources of data may still work."""


def is_offline() -> bool:
    return os.environ.get("REFORM_PL_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")


def download(url: str, path: Path, *, timeout: float, retries: int, sha256: str | None = None) -> None:
    """Make sure that `path` exists. `timeout` is the longest silence, in seconds."""
    import pooch  # Here, like requests, so that a dry run does not wait for them.
    import requests

    if path.exists():
        if sha256 and pooch.file_hash(path) != sha256:  # Pooch would write over it.
            raise UserError(f"{path} has the wrong checksum. Delete it to fetch it again, or name it in data.path.")
        return
    if is_offline():
        raise DownloadError(f"{path} is not there, and REFORM_PL_OFFLINE forbids downloading it.")
    source = pooch.Pooch(path.parent, "", {path.name: sha256}, {path.name: url}, retries)
    with locked(lock_beside(path)), progress_bar(path.name, 1, "B", unit_scale=True, leave=False) as bar:
        options = {"chunk_size": 1 << 20, "timeout": timeout, "hooks": {"response": _refuse_pages}}
        try:
            source.fetch(path.name, downloader=pooch.HTTPDownloader(bar, **options))
        except (OSError, ValueError) as error:
            cause = "the server does not answer" if isinstance(error, requests.ConnectionError) else error
            raise DownloadError(f"Could not download {url}: {str(cause).rstrip('.')}.") from error
        write_text(_receipt(path), str(path.stat().st_size))
        shutil.copymode(_receipt(path), path)  # Pooch's file is its owner's alone, whatever the umask says.


def was_downloaded(path: Path) -> bool:
    """By `download`, and not put in its place since."""
    return (receipt := _receipt(path)).exists() and receipt.read_text() == str(path.stat().st_size)


def _receipt(path: Path) -> Path:
    return path.with_name(f".{path.name}.downloaded")


def _refuse_pages(response: Any, **_: object) -> None:
    """A network's login page would otherwise stay in the cache as the dataset."""
    if response.status_code == 200 and response.headers.get("Content-Type", "").startswith("text/html"):
        raise ValueError("the server sent a web page in place of the file")
