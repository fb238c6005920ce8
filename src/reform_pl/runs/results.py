"""result.json: what a finished run says about itself."""

import json
import platform
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from reform_pl.storage import migrations
from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError, check_format_version

FORMAT_VERSION = 1
NOT_EVALUATED: dict[str, Any] = {"episodes": 0, "success": None, "return_mean": None, "returns": []}
_PACKAGES = ("reform-pl", "torch", "lightning", "numpy", "gymnasium", "ogbench", "mujoco")


def read_versioned_json(path: Path) -> dict[str, Any]:
    try:
        content = parsed_json(path.read_bytes(), path)
    except (OSError, ValueError) as error:
        raise UserError(f"{path} cannot be read as JSON: {error}") from error
    check_format_version(content, FORMAT_VERSION, path)
    return content


def read_result(path: Path) -> dict[str, Any]:
    return migrations.result(read_versioned_json(path))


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
