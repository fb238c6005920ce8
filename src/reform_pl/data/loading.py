"""The public way from a file to `Transitions`."""

import logging
import os
from pathlib import Path

from reform_pl.data.collection import read_origin
from reform_pl.data.ogbench_file import read_ogbench
from reform_pl.data.transitions import Transitions
from reform_pl.envs.ogbench import OGBenchTask
from reform_pl.errors import UserError

log = logging.getLogger(__name__)


def load_transitions(
    path: str | os.PathLike[str], *, ogbench_id: str | None = None, task: int | None = None
) -> Transitions:
    """Read and check a dataset.

    OGBench's files hold no rewards: they are those of `task` (1 unless given) in the world that `ogbench_id`, or
    else the file itself, names.
    """
    file = existing_path(Path(path))
    return read_ogbench(file, OGBenchTask.parse(ogbench_id or _ogbench_name(file), task))


def existing_path(path: Path) -> Path:
    path = path.expanduser()
    if not path.exists():
        raise UserError(f"There is no data at {path}. Check the path; a relative one starts from {Path.cwd()}.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty (0 bytes). Copy or save it again.")
    return path


def _ogbench_name(file: Path) -> str:
    if origin := read_origin(file):
        return origin["dataset"]
    if name := OGBenchTask.dataset_in(file.stem):
        return name
    raise UserError(
        f"{file} has OGBench's layout, which holds no rewards, and its name does not tell the dataset. "
        "Name it, as in ogbench_id='cube-single-noisy-v0' (or env=cube-single-noisy on the command line)."
    )
