"""Failures that the person running the program can put right."""

import difflib
import importlib
import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

LFS_POINTER = b"version https://git-lfs"
# What moves a terminal's cursor, or turns the direction of its text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str, keep: str = "") -> str:
    """With its control characters spelled out, other than those to `keep`."""
    return _CONTROLS.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


class UserError(Exception):
    """Bad input or a broken set-up. The message names the cause and the remedy; commands print it without a trace."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message, keep="\n"))

    @classmethod
    def damaged(cls, path: Path, cause: object) -> "UserError":
        with suppress(OSError), path.open("rb") as file:
            if file.read(len(LFS_POINTER)) == LFS_POINTER:
                return cls(f"{path} is only a Git LFS pointer, not the data. In its repository, run: git lfs pull")
        return cls(f"{path} is truncated or damaged ({cause}). Copy it again; if it is a cached file, delete it.")


class Diverged(UserError):
    """Training stopped for gradients that were not finite. To a search, that is a result."""


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f'This needs {module} ({error}). In a clone of reform_pl, run: pip install ".[{extra}]"'
        ) from error


def require_whole_package() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        raise UserError("Under Python 3.10, reform_pl has only its Client. All else needs Python 3.11 or later.")


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, with a leading space, or nothing if none is close."""
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {printable(close[0])}?" if close else ""


def abridged(names: Sequence[str], most: int = 6) -> str:
    shown = names if len(names) <= most else [names[0], names[1], "...", f"{names[-1]} ({len(names)})"]
    return printable(("; " if any(", " in name for name in shown) else ", ").join(shown))


def setting(key: str, value: str | Sequence[str] | Mapping[str, float]) -> str:
    """`key=value` as it must be typed for the shell and Hydra to pass it on unchanged."""
    if isinstance(value, Mapping):  # Hydra takes no quotes around a dict's keys.
        text = "{" + ",".join(f"{re.sub(r'[^A-Za-z0-9/.]', '_', name)}:{one}" for name, one in value.items()) + "}"
    else:
        text = _for_hydra(value) if isinstance(value, str) else f"[{','.join(map(_for_hydra, value))}]"
    return shlex.quote(printable(f"{key}={text}"))


def _for_hydra(text: str) -> str:
    is_other_type = re.fullmatch(r"null|true|false|nan|-?inf|-?(0\d+|\d*[._e][\d._e-]*)", text, re.IGNORECASE)
    if re.fullmatch(r"[\w./-]+", text, re.ASCII) and not is_other_type:
        return text
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return '"' + re.sub(r'(\\*)("|$)', lambda end: 2 * end[1] + (end[2] and '\\"'), text) + '"'


def check_format_version(content: object, supported: int, what: object) -> None:
    """Refuse a stored file that this release cannot be sure to read correctly."""
    found = content.get("format_version") if isinstance(content, Mapping) else None
    if not isinstance(found, int):
        raise UserError(f"{what} was not written by reform_pl: it has no format version.")
    if found > supported:
        raise UserError(f"{what} has format version {found}; this release reads up to {supported}. Upgrade reform_pl.")
