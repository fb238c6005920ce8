"""Finding the runs under some folders, and naming the ones that cannot be used."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, field_validator

from reform_pl.runs.results import read_result
from reform_pl.storage.files import walk_folders
from reform_pl.utils.errors import UserError, printable
from reform_pl.utils.validation import Checked, Count, Fraction


class _Tolerant(Checked):
    model_config = ConfigDict(extra="ignore")

    @field_validator("*")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return _printable(value)


def _printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {_printable(key): _printable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_printable, value))
    return printable(value) if isinstance(value, str) else value


class Data(_Tolerant):
    source: str
    transitions: int | None = None
    sha256: str | None = None


class Evaluation(_Tolerant):
    success: Fraction | None = None
    return_mean: float | None = None
    d4rl_score: float | None = None


class CurvePoint(Evaluation):
    step: Count
    env_steps: Count = 0


class Run(_Tolerant):
    """What the report reads of a result.json."""

    folder: str
    env: str
    task: int | None
    algo: str
    seed: int
    steps: int
    online_steps: int = 0
    data: Data
    eval: Evaluation
    curve: list[CurvePoint] = Field(default_factory=list)
    settings: dict[str, Any] = Field(default_factory=dict)
    automatic: list[str] = Field(default_factory=list)  # The settings that the run chose from its data.
    physics: str | None = None


@dataclass
class Gathered:
    runs: list[Run] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    unevaluated: list[str] = field(default_factory=list)


def gather(*roots: Path) -> Gathered:
    for root in roots:
        if not root.is_dir():
            raise UserError(f"runs={root} is not a folder. Name the one that holds your run folders.")
    found = Gathered()
    for folder, files in walk_folders(roots):
        name = printable((folder.relative_to(roots[0]) if len(roots) == 1 else folder).as_posix())
        if "result.json" in files:
            try:
                run = Run.parse(read_result(folder / "result.json") | {"folder": name})
            except UserError as error:
                cause = str(error).splitlines()[0].replace(str(folder / "result.json"), "result.json")
                found.unreadable.append(f"{name}: {cause.split(', and none is published')[0]}")
                continue
            if run.eval.return_mean is None:
                found.unevaluated.append(name)
            else:
                found.runs.append(run)
        elif "config.yaml" in files and folder.name != ".hydra":
            found.unfinished.append(name)
    return found
