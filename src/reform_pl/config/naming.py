"""Where a run goes when the user does not say."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from reform_pl.config.settings import TrainSettings

# Keys that one run may change from one start to the next.
_FREE = (
    r"(steps|run_dir|compile|dry_run|online\.(steps|eval_every|timeout)"
    r"|(device|eval|checkpoint|log|hydra)([./].*)?|data\.(dir|workers|url|timeout|retries))"
)
# The others have their own place in the path.
_NOT_IN_NAME = re.compile(rf"{_FREE}|env|env\.name|task|algo|algo\.name|seed")
_LONGEST_NAME = 100


def learning_overrides(overrides: Iterable[str]) -> list[str]:
    """Those that say what is learned, in a fixed order. The data may move, since its checksum is compared."""
    return sorted(one for one in overrides if not re.match(rf"\+*({_FREE}|data\.(path|source))=", one))


def default_run_dir(root: Path, settings: TrainSettings, overrides: Iterable[str]) -> Path:
    """ROOT/ENV-taskN/ALGO_KEY-VALUE.../seedS: one folder for each set of overrides that changes what is learned."""
    changes = {key.lstrip("+"): value for key, _, value in (override.partition("=") for override in overrides)}
    parts = [f"{key}-{value}" for key, value in sorted(changes.items()) if not _NOT_IN_NAME.fullmatch(key)]
    variant = "_".join([settings.algo.name, *parts])
    return root / _safe(f"{settings.env.name}-task{settings.task}") / _safe(variant) / f"seed{settings.seed}"


def _safe(name: str) -> str:
    """A folder name that needs no quoting; a digest keeps it unique where something had to go."""
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "-", name).strip("-.")[:_LONGEST_NAME]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
