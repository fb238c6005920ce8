"""The `env` and `data` settings, as checked types. docs/configuration.md has their meanings."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.validation import Checked, Count, Positive, Repeats, Size

# The command line reads out=2026 as a number.
UserPath = Annotated[
    Path, BeforeValidator(lambda value: str(value) if type(value) is int else value), AfterValidator(Path.expanduser)
]
UserPaths = UserPath | Annotated[list[UserPath], Field(min_length=1)]
ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
PathList = Annotated[list[UserPath], ONE_OR_MORE, Field(min_length=1)]
Ids = Annotated[list[int | str], ONE_OR_MORE]
Names = Annotated[list[str], ONE_OR_MORE]
Side = Annotated[Size, Field(le=ceilings.IMAGE_SIDE)]
Episodes = Annotated[Size, Field(le=ceilings.EPISODES)]
Processes = Annotated[Size, Field(le=ceilings.PROCESSES)]
Task = int | Literal["goals"]
GivenTask = Size | Literal["goals"] | None


class EnvSettings(Checked):
    name: str
    suite: Literal["ogbench", "ocbench", "d4rl", "minari", "custom", "pusht", "metaworld"]
    id: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    observation_keys: list[str] | None = None
    horizon: Size | None = None
    raw_units: bool = False
    frame_stack: Repeats | None = None
    steps: Size | list[Size]
    q_agg: Literal["mean", "min"] = "mean"
    fql_alpha: dict[Literal["s", "m", "l"], Positive | None] = Field(default_factory=dict)
    dsrl_bound: Positive | None = None
    mirror: bool = False
    reward: Literal["standard", "sparse"] = "standard"

    @model_validator(mode="after")
    def _suits_its_suite(self) -> Self:
        if self.mirror and self.suite != "pusht":
            raise ValueError("env.mirror is for env=pusht, whose symmetry is known.")
        if self.reward == "sparse" and self.suite != "ogbench":
            raise ValueError("env.reward is for OGBench. For a log of your own, see data.reward.")
        return self


class DataSettings(Checked):
    source: Literal["auto", "official", "collect"] = "auto"
    path: UserPaths | None = None
    dir: UserPath | None = None
    episodes: Episodes | None = None
    fallback_episodes: Episodes | None = None
    seed: Count = 0
    workers: Processes | None = None
    validation_share: Annotated[float, Field(ge=0, lt=1)] | None = None
    columns: dict[str, str | list[str] | None] = Field(default_factory=dict)
    decimal: Literal["point", "comma"] | None = None
    reward: str | None = None
    cameras: list[str] | None = None
    image_size: Side | tuple[Side, Side] | None = None
    time_axis: Literal[0, 1] | None = None
    episode_ids: Ids | None = None
    drop_episodes: Ids | None = None
    task: int | str | None = None
    mask: str | None = None
    shift: Names | None = None
    first_values: dict[str, float | list[float]] | None = None
    message_types: PathList | None = None
    error_codes: Annotated[list[float], ONE_OR_MORE] | None = None
    skip_checks: Names | None = None
    repair_spikes: bool = True
    unwrap_angles: bool = True
    action_low: float | list[float] | None = None
    action_high: float | list[float] | None = None
    url: str | None = None
    timeout: Positive = 30
    retries: Count = 2

    @property
    def paths(self) -> list[Path]:
        return self.path if isinstance(self.path, list) else [self.path] if self.path else []

    @property
    def single_path(self) -> Path | None:
        if len(self.paths) > 1:
            raise UserError("A benchmark takes one data.path. For several logs, use env=custom.")
        return next(iter(self.paths), None)


class CollectSettings(Checked):
    env: EnvSettings
    task: GivenTask = None  # Some env configs set it. One dataset serves every task.
    episodes: Episodes
    rows: Annotated[int, Field(ge=2)] | None
    seed: Count
    workers: Processes | None
    out: UserPath | None
