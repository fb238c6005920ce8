"""Success and failure, as people write them."""

import numpy as np

from reform_pl.data.array_checks import as_flags
from reform_pl.data.formats.fields import FLAG_WORDS, simplified
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header

_WORDS = FLAG_WORDS | dict.fromkeys(("1", "1.0", "success", "succeeded", "successful", "ok", "pass", "passed"), 1.0)
_WORDS |= dict.fromkeys(("0", "0.0", "fail", "failed", "failure", "unsuccessful", "aborted", "timeout"), 0.0)
_WORDS |= dict.fromkeys(("", "none", "nan"), 0.0)
_ONLY_IN_WORDS = ("outcome", "verdict", "result")  # As numbers, these could be anything.


def is_verdict(key: str, header: Header) -> bool:
    return header.dtype.kind in ("OSUb" if simplified(key) in _ONLY_IN_WORDS else "OSUbfiu")


def as_verdicts(name: str, values: np.ndarray) -> np.ndarray:
    """Flags, numbers or words -> bool. An empty cell says no."""
    if values.dtype.kind not in "OSU":
        return as_flags(name, np.nan_to_num(values).ravel()).reshape(values.shape)
    cells = values.ravel().tolist()
    words = {one: (one.decode(errors="replace") if isinstance(one, bytes) else str(one)) for one in set(cells)}
    said = {one: _WORDS.get(word.strip().casefold().replace(",", ".")) for one, word in words.items()}
    if unknown := sorted(words[one] for one in said if said[one] is None):
        raise UserError(
            f"{name} has {unknown[0][:40]!r}, which is neither success nor failure. Write true or false there, or "
            "name another column: data.columns.success=NAME"
        )
    return np.array([said[one] for one in cells], bool).reshape(values.shape)
