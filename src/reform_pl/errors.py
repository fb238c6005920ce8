"""Failures that the person running the program can put right."""

import difflib
import importlib
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Self


class UserError(Exception):
    """Bad input or a broken set-up. The message names the cause and the remedy; commands print it without a trace."""

    @classmethod
    def damaged(cls, path: Path, cause: Exception) -> Self:
        return cls(f"{path} is truncated or damaged ({cause}). Copy it again; if it is a cached file, delete it.")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f'This needs {module} ({error}). In a clone of reform_pl, run: pip install ".[{extra}]"'
        ) from error


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, with a leading space, or nothing if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def check_format_version(found: object, supported: int, what: object) -> None:
    """Refuse a stored file that this release cannot be sure to read correctly."""
    if not isinstance(found, int):
        raise UserError(f"{what} was not written by reform_pl: it has no format version.")
    if found > supported:
        raise UserError(f"{what} has format version {found}; this release reads up to {supported}. Upgrade reform_pl.")
