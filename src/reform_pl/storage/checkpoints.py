"""Checkpoints: written whole or not at all, read without unpickling code, and naming no code to import."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.plugins import CheckpointIO

from reform_pl.storage import migrations
from reform_pl.storage.files import write_bytes
from reform_pl.utils.errors import UserError, check_format_version


def read_tensors(path: Path, remedy: str) -> dict[str, Any]:
    try:
        # torch.load does not look at the archive's checksums, and would accept damaged weights.
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(damaged)
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        cause = type(error).__name__
        raise UserError(f"{path} is damaged, or is not a reform_pl checkpoint ({cause}). {remedy}") from error
    check_format_version(content, migrations.TENSORS_VERSION, path)
    return content


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    # Through memory: torch's own writer reports a full disk as an obscure RuntimeError.
    torch.save(content | {"format_version": migrations.TENSORS_VERSION}, buffer := io.BytesIO())
    write_bytes(path, buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any]:
    checkpoint = read_tensors(path, "Restore it from a copy, or train again in another run_dir.")
    try:
        return migrations.checkpoint(checkpoint)
    except (KeyError, TypeError) as error:
        raise UserError(f"{path} does not hold a whole agent: {error}") from error


class Checkpointed(LightningModule):
    """A module whose checkpoints name its class by `kind`, which is only ever looked up among imported classes."""

    @classmethod
    def kind(cls) -> str:
        return cls.__name__ if cls.__module__.startswith("reform_pl.") else f"{cls.__module__}.{cls.__qualname__}"

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"format_version": migrations.TENSORS_VERSION, "agent": self.kind()}
        checkpoint["hyper_parameters"] = dict(self.hparams)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format_version(checkpoint, migrations.TENSORS_VERSION, "The checkpoint")
        migrations.checkpoint(checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """Lightning's own would call the constructor before any migration."""
        torch.save(read_checkpoint(Path(checkpoint_path)), buffer := io.BytesIO())
        return super().load_from_checkpoint(io.BytesIO(buffer.getvalue()), *arguments, **options)

    @classmethod
    def from_checkpoint(cls, checkpoint: dict[str, Any], **unstored: Any) -> Self:
        """As the subclass that wrote it."""
        if not (found := {one.kind(): one for one in (*_subclasses(cls), cls)}.get(kind := checkpoint["agent"])):
            raise UserError(f"The checkpoint holds a {kind}. Import the module that defines it first (plugin=MODULE).")
        module = found(**checkpoint["hyper_parameters"] | checkpoint.get("kept", {}) | unstored)
        module.load_state_dict(checkpoint["state_dict"])
        return module


def _subclasses(base: Any) -> Iterator[Any]:
    for subclass in base.__subclasses__():
        yield from (subclass, *_subclasses(subclass))


class AtomicCheckpointIO(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
