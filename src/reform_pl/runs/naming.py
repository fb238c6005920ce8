"""Where a run goes when the user does not say."""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from reform_pl.runs.settings import TrainSettings

# Keys that one run may change from one start to the next.
_FREE = (
    r"(steps|run_dir|compile|dry_run|accept_edits|score|online\.(steps|eval_every|timeout)"
    r"|(device|eval|checkpoint|log|logger|callbacks|trainer|hydra)([./].*)?|data\.(dir|workers|url|timeout|retries))"
)
# The others have their own place in the path.
_ELSEWHERE = re.compile(r"env|env\.name|task|algo|algo\.name|seed|run_dir|dry_run|hydra([./].*)?")
_LONGEST_NAME = 100


def learning_overrides(overrides: Iterable[str]) -> list[str]:
    """Those that say what is learned, in a fixed order. The data may move, since its checksum is compared."""
    return sorted(one for one in overrides if not re.match(rf"\+*({_FREE}|data\.(path|source))=", one))


def by_key(overrides: Iterable[str]) -> dict[str, str]:
    return {key.lstrip("+~"): value for key, _, value in (override.partition("=") for override in overrides)}


def is_free(key: str) -> bool:
    return bool(re.fullmatch(_FREE, key))


def free_among(keys: Iterable[str]) -> list[str]:
    return [key for key in keys if is_free(key) and not _ELSEWHERE.fullmatch(key)]


def default_run_dir(root: Path, settings: TrainSettings, overrides: Iterable[str], swept: Collection[str]) -> Path:
    """ROOT/ENV-taskN/ALGO_KEY-VALUE.../seedS: a folder for each change of what is learned, and of a `swept` key."""
    parts = [
        f"{key}-{value}"
        for key, value in sorted(by_key(overrides).items())
        if not _ELSEWHERE.fullmatch(key) and (key in swept or not is_free(key))
    ]
    variant = "_".join([settings.algo.name, *parts])
    task = "goals" if settings.task == "goals" else f"task{settings.task}"
    return root / _safe(f"{settings.env.name}-{task}") / _safe(variant) / f"seed{settings.seed}"


def _safe(name: str) -> str:
    """A folder name that needs no quoting; a digest keeps it unique where something had to go."""
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "-", name).strip("-.")[:_LONGEST_NAME]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
