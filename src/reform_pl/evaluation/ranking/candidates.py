"""Finding the policies to compare, and refusing those that do not belong together."""

import logging
import os
from pathlib import Path

from reform_pl.runs.folder import LAST_CHECKPOINT, checkpoints_of
from reform_pl.runs.stored import StoredRun
from reform_pl.storage.files import walk_folders
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)


def find_candidates(places: list[Path], plugin: str | None) -> dict[str, StoredRun]:
    """By a short name. The first is one whose folder says what the data was."""
    found: dict[object, StoredRun] = {}
    for path in (path for place in places for path in _checkpoints_at(place)):
        run = StoredRun(path, plugin)
        # A run's last checkpoint may also be one that it kept.
        found[(path.resolve().parent, run.description["steps"]) if _is_in_a_run(run) else path.resolve()] = run
    runs = sorted(found.values(), key=lambda run: not (run.data_checksum and run.folder.config.exists()))
    _check_alike(runs)
    return dict(zip(_names(runs), runs, strict=True))


def _checkpoints_at(place: Path) -> list[Path]:
    if place.is_file():
        return [place]
    if not place.is_dir():
        raise UserError(f"runs={place} does not exist. Name run folders, a folder that holds some, or checkpoints.")
    paths = []
    for folder, files in walk_folders([place]):
        if (folder / LAST_CHECKPOINT).exists():
            paths += checkpoints_of(folder)
        elif "config.yaml" in files and folder.name != ".hydra":
            log.warning("%s has no checkpoint yet, and is left out.", folder)
    if not (paths := paths or sorted(place.glob("*.ckpt"))):
        raise UserError(f"There is no run with a checkpoint under {place}.")
    return paths


def _is_in_a_run(run: StoredRun) -> bool:
    return run.path == run.folder.checkpoint or (run.path.stem.startswith("step-") and run.folder.checkpoint.exists())


def _check_alike(runs: list[StoredRun]) -> None:
    first = runs[0]
    for run in runs:
        if run.agent.preprocessor.takes_goals:
            raise UserError(f"{run.path} has task=goals, and so no reward to be ranked by. Leave it out.")
        if _shapes(run) != _shapes(first):
            raise UserError(f"{run.path} has {_shapes(run)}, but {first.path} has {_shapes(first)}. Leave one out.")
        if not _see_alike(run, first):
            raise UserError(
                f"{run.path} and {first.path} see through different encoders, so no model can predict for both. "
                "Runs share one if they have the same seed, or start from the same init."
            )
        if run.data_checksum is None:
            log.warning("%s does not say what it learned from. It is judged on the others' data.", run.path)
        elif run.data_checksum != first.data_checksum:
            raise UserError(f"{run.path} learned from other data or rewards than {first.path}. Leave one out.")


def _see_alike(run: StoredRun, other: StoredRun) -> bool:
    ours, theirs = run.agent.preprocessor.encoder, other.agent.preprocessor.encoder
    if not ours or not theirs:
        return ours is theirs
    ours, theirs = ours.state_dict(), theirs.state_dict()
    return ours.keys() == theirs.keys() and all(ours[name].equal(theirs[name]) for name in ours)


def _shapes(run: StoredRun) -> str:
    preprocessor = run.agent.preprocessor
    return f"observations {list(preprocessor.observation_shape)} and actions [{preprocessor.action_dim}]"


def _names(runs: list[StoredRun]) -> list[str]:
    """Paths without what they all start with, and the update where a run has several checkpoints."""
    places = [(run.folder.path if _is_in_a_run(run) else run.path).absolute() for run in runs]
    shared = os.path.commonpath([place.parent for place in places])
    return [
        place.relative_to(shared).as_posix() + (f" at {run.description['steps']:,}" if places.count(place) > 1 else "")
        for run, place in zip(runs, places, strict=True)
    ]
