"""Fetching a file once, whole, however many jobs want it."""

import hashlib
import logging
import os
import time
from pathlib import Path

import requests
import urllib3

from reform_pl.errors import UserError
from reform_pl.support.console import progress_bar
from reform_pl.support.files import atomic_write, lock_beside, locked

log = logging.getLogger(__name__)


class DownloadError(UserError):
    """The file could not be fetched; other sources of data may still work."""


class _Attempt(Exception):
    def __init__(self, cause: str, *, worth_repeating: bool = True) -> None:
        super().__init__(cause)
        self.worth_repeating = worth_repeating


def is_offline() -> bool:
    return os.environ.get("REFORM_PL_OFFLINE", "").strip().lower() not in ("", "0", "false", "no")


def download(
    url: str, path: Path, *, timeout: float, retries: int, sha256: str | None = None, pause: float = 1.0
) -> None:
    """Make sure that `path` exists. `timeout` is the longest silence, in seconds; `pause` doubles between attempts."""
    if path.exists():
        with path.open("rb") as file:
            if sha256 and hashlib.file_digest(file, "sha256").hexdigest() != sha256:
                raise UserError(f"{path} has the wrong checksum. Delete it to fetch it again, or name it in data.path.")
        return
    if is_offline():
        raise DownloadError(f"{path} is not there, and REFORM_PL_OFFLINE forbids downloading it.")
    with locked(lock_beside(path)):
        for attempt in range(retries + 1):
            if path.exists():
                return
            try:
                return _fetch(url, path, timeout, sha256)
            except _Attempt as failure:
                if attempt == retries or not failure.worth_repeating:
                    raise DownloadError(f"Could not download {url}: {failure}.") from failure
                log.info("Downloading %s failed (%s); trying again.", path.name, failure)
                time.sleep(pause * 2**attempt)


def _fetch(url: str, path: Path, timeout: float, sha256: str | None) -> None:
    try:
        response = requests.get(url, stream=True, timeout=timeout, headers={"Accept-Encoding": "identity"})
    except requests.Timeout as error:
        raise _Attempt(f"no answer in {timeout:g} seconds") from error
    except requests.exceptions.SSLError as error:
        raise _Attempt("the server's certificate was not accepted", worth_repeating=False) from error
    except requests.ConnectionError as error:
        raise _Attempt("the server cannot be reached") from error
    except requests.RequestException as error:
        raise _Attempt(str(error), worth_repeating=False) from error

    with response:
        status = response.status_code
        if status != requests.codes.ok:
            raise _Attempt(f"HTTP {status} {response.reason}", worth_repeating=status >= 500 or status in (408, 429))
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise _Attempt("the server sent a web page in place of the file")
        length = int(response.headers.get("Content-Length", 0)) or None
        digest = hashlib.sha256()
        with atomic_write(path) as file, progress_bar(path.name, length, "B", unit_scale=True) as bar:
            try:
                while chunk := response.raw.read(1 << 20):
                    file.write(chunk)
                    digest.update(chunk)
                    bar.update(len(chunk))
            except urllib3.exceptions.HTTPError as error:
                raise _Attempt(f"the transfer broke off after {file.tell():,} bytes") from error
            if file.tell() == 0 or length not in (None, file.tell()):
                raise _Attempt(f"got {file.tell():,} bytes of {length or 'an unstated number'}")
            if sha256 not in (None, digest.hexdigest()):
                raise _Attempt("its checksum is not the published one")
