"""Where a run goes when the user does not say."""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from reform_pl.runs.settings import TrainSettings

# Keys that one run may change from one start to the next.
_FREE = (
    r"(steps|label|run_dir|compile|dry_run|accept_edits|score|online\.(steps|eval_every|timeout)"
    r"|(device|eval|checkpoint|log|logger|callbacks|trainer|hydra)([./].*)?|data\.(dir|workers|url|timeout|retries))"
)
# The others have their own place in the path.
_ELSEWHERE = re.compile(r"env|env\.name|task|algo|algo\.name|seed|label|run_dir|dry_run|hydra([./].*)?")
_LONGEST_NAME, _READABLE = 100, 48


def learning_overrides(overrides: Iterable[str]) -> list[str]:
    """Those that say what is learned, in a fixed order. The data may move, since its checksum is compared."""
    return sorted(one for one in overrides if not re.match(rf"\+*({_FREE}|data\.(path|source))=", one))


def by_key(overrides: Iterable[str]) -> dict[str, str]:
    return {key.lstrip("+~"): value for key, _, value in (override.partition("=") for override in overrides)}


def is_free(key: str) -> bool:
    return bool(re.fullmatch(_FREE, key))


def free_among(keys: Iterable[str]) -> list[str]:
    return list(filter(is_free, named_among(keys)))


def named_among(keys: Iterable[str]) -> list[str]:
    return [key for key in keys if not _ELSEWHERE.fullmatch(key)]


def default_run_dir(
    root: Path, settings: TrainSettings, overrides: Iterable[str], swept: Collection[str] | None
) -> Path:
    """ROOT/ENV-taskN/ALGO_KEY-VALUE.../seedS: a folder for each change of what is learned, and of a `swept` key.

    In a sweep, a digest stands for what the jobs share. A folder is found under either name, by any command.
    """
    given, algo = by_key(overrides), settings.algo.name
    keys = [key for key in sorted(named_among(given)) if key in (swept or ()) or not is_free(key)]
    task = "goals" if settings.task == "goals" else f"task{settings.task}"
    parent = root / _safe(f"{settings.env.name}-{task}")
    whole = parent / _safe("_".join([algo, *(f"{key}-{given[key]}" for key in keys)]))
    digest, differing = _digest(whole.name, 8), [key for key in keys if key in (swept or ())]
    names = [whole] if whole.exists() else sorted(parent.glob(f"*_{digest}"))
    if swept is not None and ((differing and differing != keys) or len(whole.name) > _READABLE):
        # It is the ends of paths that differ.
        short = "_".join([algo, *(f"{key}-{given[key][-_READABLE // 2 :]}" for key in differing)])
        names.append(parent / f"{_unquoted(short)}_{digest}")
    return [*names, whole][0] / f"seed{settings.seed}"


def _digest(name: str, length: int) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:length]


def _unquoted(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", name).strip("-.")[:_LONGEST_NAME]


def _safe(name: str) -> str:
    """A folder name that needs no quoting; a digest keeps it unique where something had to go."""
    return name if _unquoted(name) == name else f"{_unquoted(name)}-{_digest(name, 6)}"
