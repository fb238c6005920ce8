"""The commands' settings, as checked types. conf/ holds the defaults and docs/configuration.md the meanings."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from reform_pl.errors import UserError
from reform_pl.support import ceilings
from reform_pl.support.validation import Checked, Count, NonNegative, Positive, Repeats, Share, Size, Sizes

# The command line reads out=2026 as a number.
UserPath = Annotated[
    Path, BeforeValidator(lambda value: str(value) if type(value) is int else value), AfterValidator(Path.expanduser)
]
UserPaths = UserPath | Annotated[list[UserPath], Field(min_length=1)]
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
PathList = Annotated[list[UserPath], _ONE_OR_MORE, Field(min_length=1)]
Ids = Annotated[list[int | str], _ONE_OR_MORE]
Names = Annotated[list[str], _ONE_OR_MORE]
Episodes = Annotated[Size, Field(le=ceilings.EPISODES)]
Processes = Annotated[Size, Field(le=ceilings.PROCESSES)]
Side = Annotated[Size, Field(le=ceilings.IMAGE_SIDE)]


class EnvSettings(Checked):
    name: str
    suite: Literal["ogbench", "d4rl", "minari", "custom", "pusht", "metaworld"]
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

    @model_validator(mode="after")
    def _has_a_mirror(self) -> Self:
        if self.mirror and self.suite != "pusht":
            raise ValueError("env.mirror is for env=pusht, whose symmetry is known.")
        return self


class NamedOptions(Checked):
    """A group whose other keys go to the agent, which checks them."""

    model_config = ConfigDict(extra="allow")
    name: str

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class AlgoSettings(NamedOptions):
    target: str = Field(alias="_target_")


class ModelSettings(NamedOptions):
    batch_size: Annotated[Size, Field(le=ceilings.BATCH_SIZE)]
    # For the algorithms that have a noise generator, whose configs refer to these.
    generator_dims: Sizes | None = None
    generator_steps: Repeats | None = None


class DeviceSettings(Checked):
    accelerator: Literal["auto", "cpu", "cuda", "mps"]
    ranks: Processes | None = 1
    threads: Processes | None = None
    precision: Literal["fp32", "tf32", "bf16"] = "fp32"
    cuda_graphs: bool = True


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


class EvalSettings(Checked):
    episodes: Annotated[Count, Field(le=ceilings.EPISODES)]
    every: Count
    envs: Processes | None = None
    video: bool = False


class OnlineSettings(Checked):
    steps: Count = 0
    updates_per_step: Positive = 1.0
    share: Annotated[Share, Field(gt=0)] | None = None
    focus: Share = 0.0
    critics_apart: bool = False
    bonus: NonNegative = 0.0
    blur: Share = 1.0
    envs: Processes = 4
    eval_every: Count = 10_000
    timeout: Positive = 300.0

    @property
    def method(self) -> dict[str, Any]:
        """What cannot change once a run has begun to practise."""
        always = self.model_dump(include={"updates_per_step", "share", "envs"})
        added = self.model_dump(include={"focus", "critics_apart", "bonus", "blur"}, exclude_defaults=True)
        return {f"online.{key}": value for key, value in (always | added).items()}


class Interval(Checked):
    every: Size


class CheckpointSettings(Interval):
    keep_every: Count = 0


class AgentSettings(Checked):
    env: EnvSettings
    algo: AlgoSettings
    model: ModelSettings
    device: DeviceSettings
    seed: Count

    @property
    def automatic(self) -> dict[str, Any]:
        """The options that are left to the data, each with a value that can stand in for it."""
        stand_ins = {"chunk": 1, "guide": False, "parts": [[0]], "vision": "impala"}
        given = self.model.options | self.algo.options
        return {key: value for key, value in stand_ins.items() if given.get(key) == "auto"}

    def group_of(self, option: str) -> str:
        return "algo" if option in self.algo.options or option not in self.model.options else "model"

    def settled(self, options: dict[str, Any]) -> Self:
        """With the automatic options as they are in `options`."""
        chosen: dict[str, dict[str, Any]] = {"algo": {}, "model": {}}
        for key, stand_in in self.automatic.items():
            chosen[self.group_of(key)][key] = options.get(key, stand_in)
        return self.model_copy(update={name: getattr(self, name).model_copy(update=chosen[name]) for name in chosen})


class TrainSettings(AgentSettings):
    task: Size | None
    data: DataSettings
    eval: EvalSettings
    checkpoint: CheckpointSettings
    log: Interval
    steps: Size | Literal["auto"] | None
    run_dir: UserPath | None
    compile: bool
    dry_run: bool = False
    online: OnlineSettings = OnlineSettings()
    init: UserPath | None = None
    command: list[str] | None = None  # Noted, not given: the overrides by which an `experiment` led to these settings.

    def dump(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)


class MovedData(Checked):
    path: UserPaths | None


class EvaluateSettings(Checked):
    run: UserPath
    plugin: str | None
    candidates: Size | None
    episodes: Annotated[Count, Field(le=ceilings.EPISODES)]
    seed: Count
    envs: Processes | None
    observation_keys: list[str] | None
    video: Literal[True, False, "mp4", "gif"]
    video_episodes: Episodes
    audit: bool
    fqe: bool
    fqe_steps: Size | None
    data: MovedData
    out: UserPath | None


class CompareSettings(Checked):
    runs: PathList
    out: UserPath
    episodes: Annotated[Episodes, Field(ge=2)]
    horizon: Size | None
    model_steps: Size | None
    seed: Count
    data: MovedData
    plugin: str | None


class BenchSettings(AgentSettings):
    parts: list[Literal["eager", "tuned", "compile", "acting"]]
    transitions: Size
    rounds: Size
    seconds: Positive
    updates: Size | None
    out: UserPath


class ServeSettings(Checked):
    run: UserPath
    plugin: str | None
    candidates: Size | None
    play: Size | None
    seed: Count | None
    max_step: Any
    tolerance: Positive | None
    pause: Positive
    host: str
    port: Annotated[Count, Field(le=65535)]
    max_message_mb: Positive
    threads: Processes
    record: UserPath | None
