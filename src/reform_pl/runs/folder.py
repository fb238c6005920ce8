"""The files of one run (its config, checkpoints and result), and the rules for coming back to them."""

import json
import platform
import shutil
import subprocess
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import yaml

from reform_pl.runs.identity import conflicts, data_settings
from reform_pl.runs.secrets import to_share
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage import migrations
from reform_pl.storage.files import locked, write_bytes, write_json, write_text
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, check_format_version

CONFIG_VERSION = 1
LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
FINISHED = LAST_CHECKPOINT.with_name("finished")  # The last result and its weights, while an extension is unfinished.
FORMAT_VERSION = 1
NOT_EVALUATED: dict[str, Any] = {"episodes": 0, "success": None, "return_mean": None, "returns": []}
_PACKAGES = ("reform-pl", "torch", "lightning", "numpy", "gymnasium", "ogbench", "mujoco")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.checkpoint = path / LAST_CHECKPOINT
        self.evaluations = path / "curve.json"
        self.result = path / "result.json"
        self.finished = path / FINISHED
        self.experience = path / "experience"
        self.stages = path / "stages"
        self.logger_runs = path / "loggers.json"

    @classmethod
    def of(cls, settings: TrainSettings) -> Self:
        assert settings.run_dir is not None
        return cls(settings.run_dir)

    @property
    def has_fine_tuned(self) -> bool:
        return any(self.experience.glob("*.npz"))

    @property
    def has_trained(self) -> bool:
        return self.has_fine_tuned or self.checkpoint.exists() or self.result.exists()

    def lock(self) -> AbstractContextManager[None]:
        taken = f"Another process is using {self.path}. Wait for it, or choose another run_dir."
        return locked(self.path / ".lock", if_taken=taken)

    def check_continues(self, settings: TrainSettings, keys: Collection[str] | None = None) -> None:
        """Refuse settings under which this would be another run. Only the `keys` are compared, if they are given.

        Otherwise a folder with no training to lose takes any.
        """
        trained = self.has_trained
        if not self.config.exists():
            if trained:
                raise UserError(f"{self.path} holds a run without its config.yaml. Restore it, or use another run_dir.")
            return
        stored = self.read_settings()
        if (trained or keys is not None) and (found := conflicts(stored, settings, self.has_fine_tuned, keys)):
            listed = "".join(f"\n  {conflict}" for conflict in found)
            raise UserError(
                f"{self.path} holds a run with other settings:{listed}\nMatch them, or use another run_dir."
            )

    def read_settings(self) -> TrainSettings:
        try:
            stored = yaml.safe_load(self.config.read_bytes())
        except (OSError, yaml.YAMLError, RecursionError) as error:
            raise UserError(f"{self.config} cannot be read. Restore it, or use another run_dir.") from error
        check_format_version(stored, CONFIG_VERSION, self.config)
        del stored["format_version"]
        with suppress(KeyError, TypeError):  # Parsing says what is wrong with it.
            stored = migrations.run_config(stored)
        return TrainSettings.parse(stored, prefix=f"{self.config}: ")

    def write_settings(self, settings: TrainSettings) -> None:
        stored = to_share(settings).dump()
        write_text(self.config, yaml.safe_dump({"format_version": CONFIG_VERSION, **stored}, sort_keys=False))

    def read_result(self) -> dict[str, Any] | None:
        return read_result(self.result) if self.result.exists() else None

    def write_result(self, result: dict[str, Any]) -> None:
        write_json(self.result, {"format_version": FORMAT_VERSION, **result})
        shutil.rmtree(self.finished, ignore_errors=True)

    @contextmanager
    def saving(self, path: Path) -> Iterator[None]:
        """Around writing later weights. If they replace those that the result describes, it is set aside with them."""
        if path != self.checkpoint or not (self.result.exists() and path.exists()):
            yield
            return
        try:
            write_bytes(self.finished / path.name, path.read_bytes())
            yield
        except UserError:
            shutil.rmtree(self.finished, ignore_errors=True)
            raise
        self.result.replace(self.finished / self.result.name)

    def read_evaluations(self) -> dict[int, dict[str, Any]]:
        """The scores so far, by step."""
        if not self.evaluations.exists():
            return {}
        return {int(step): scores for step, scores in read_versioned_json(self.evaluations)["steps"].items()}

    def write_evaluations(self, evaluations: dict[int, dict[str, Any]]) -> None:
        write_json(self.evaluations, {"format_version": FORMAT_VERSION, "steps": evaluations})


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


def read_versioned_json(path: Path) -> dict[str, Any]:
    try:
        content = parsed_json(path.read_bytes(), path)
    except (OSError, ValueError) as error:
        raise UserError(f"{path} cannot be read as JSON: {error}") from error
    check_format_version(content, FORMAT_VERSION, path)
    return content


def read_result(path: Path) -> dict[str, Any]:
    def as_configured() -> dict[str, Any]:
        with suppress(UserError):
            return data_settings(RunFolder(path.parent).read_settings())
        return {}

    return migrations.result(read_versioned_json(path), as_configured)


def provenance() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {"versions": versions, "commit": _commit()}


def _commit() -> str | None:
    checkout = Path(__file__).parents[3]
    with suppress(OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        if (checkout / ".git").exists() and (checkout / "src" / "reform_pl").is_dir():
            command = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=True).stdout.strip()
        installed_from = json.loads(metadata.distribution("reform-pl").read_text("direct_url.json") or "{}")
        return installed_from.get("vcs_info", {}).get("commit_id")
    return None
