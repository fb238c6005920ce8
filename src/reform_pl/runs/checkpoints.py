"""Checkpoints: written whole or not at all, and read without unpickling code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO

from reform_pl.agents.base import CHECKPOINT_VERSION, Agent
from reform_pl.errors import UserError, check_format_version
from reform_pl.support.files import atomic_write
from reform_pl.support.validation import Checked, Repeats

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")


def find_checkpoint(run: Path) -> Path:
    """`run` is a run folder or a checkpoint file."""
    run = run.expanduser()
    path = run / LAST_CHECKPOINT if run.is_dir() else run
    if not path.is_file():
        raise UserError(f"There is no checkpoint at {path}. Name the folder of a run that has saved one, or the file.")
    return path


def kept_checkpoint(run: Path, step: int) -> Path:
    return (run / LAST_CHECKPOINT).with_name(f"step-{step:08}.ckpt")


def checkpoints_of(run: Path) -> list[Path]:
    """Those that a run folder has kept, oldest first, and then its last."""
    return [*sorted((run / LAST_CHECKPOINT.parent).glob("step-*.ckpt")), find_checkpoint(run)]


def read_checkpoint(path: Path) -> dict[str, Any]:
    return read_tensors(path, CHECKPOINT_VERSION, "Restore it from a copy, or train again in another run_dir.")


def read_tensors(path: Path, version: int, remedy: str) -> dict[str, Any]:
    try:
        # torch.load does not look at the archive's checksums, and would accept damaged weights.
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(damaged)
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        cause = type(error).__name__
        raise UserError(f"{path} is damaged, or is not a reform_pl checkpoint ({cause}). {remedy}") from error
    found = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    check_format_version(found, version, path)
    return checkpoint


def write_tensors(path: Path, checkpoint: dict[str, Any]) -> None:
    # Through memory: torch's own writer reports a full disk as an obscure RuntimeError.
    content = io.BytesIO()
    torch.save(checkpoint, content)
    with atomic_write(path) as file:
        file.write(content.getbuffer())


def agent_from(checkpoint: dict[str, Any], path: Path, candidates: int | None = None, **unstored: Any) -> Agent:
    """The agent, frozen for acting."""
    try:
        agent = Agent.from_checkpoint(checkpoint, **unstored).eval().requires_grad_(False)
    except (KeyError, TypeError, RuntimeError) as error:
        raise UserError(f"{path} does not hold a whole agent: {str(error).splitlines()[0]}") from error
    if candidates is not None:
        agent.choose_among(_Acting.parse({"candidates": candidates}).candidates)
    return agent


class _Acting(Checked):
    candidates: Repeats


class AtomicCheckpointIO(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
