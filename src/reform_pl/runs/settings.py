"""The commands' settings, as checked types. conf/ holds the defaults and docs/configuration.md the meanings."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field

from reform_pl.envs.settings import (
    ONE_OR_MORE,
    DataSettings,
    EnvSettings,
    Episodes,
    GivenTask,
    PathList,
    Processes,
    UserPath,
    UserPaths,
)
from reform_pl.utils import ceilings
from reform_pl.utils.validation import Checked, Count, Fraction, NonNegative, Positive, Repeats, Size, Sizes

# The command line reads label=2 as a number.
Name = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]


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
    precision: Literal["auto", "fp32", "tf32", "bf16"] = "auto"
    cuda_graphs: bool = True


class EvalSettings(Checked):
    episodes: Annotated[Count, Field(le=ceilings.EPISODES)]
    every: Count
    envs: Processes | None = None
    video: bool = False


class OnlineSettings(Checked):
    steps: Count = 0
    updates_per_step: Positive = 1.0
    share: Annotated[Fraction, Field(gt=0)] | None = None
    focus: Fraction = 0.0
    critics_apart: bool = False
    bonus: NonNegative = 0.0
    blur: Fraction = 1.0
    envs: Processes = 4
    eval_every: Count = 10_000
    timeout: Positive = 300.0

    @property
    def method(self) -> dict[str, Any]:
        """What cannot change once a run has begun to fine-tune."""
        method = self.model_dump(exclude={"steps", "eval_every", "timeout"})
        return {f"online.{key}": value for key, value in method.items()}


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
        stand_ins: dict[str, Any] = {"chunk": 1, "skills": None, "bc_steps": 0, "parts": [[0]], "vision": "impala"}
        stand_ins |= {"discount": 0.99, "expectile": 0.9, "candidates": 1, "max_shift": None}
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


class Built(Checked):
    """A class, and its keywords."""

    model_config = ConfigDict(extra="allow")
    target: str = Field(alias="_target_")

    @property
    def keywords(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


ADAM = Built(_target_="torch.optim.Adam")


class TrainSettings(AgentSettings):
    task: GivenTask
    data: DataSettings
    eval: EvalSettings
    checkpoint: CheckpointSettings
    log: Interval
    steps: Size | Literal["auto"] | None
    run_dir: UserPath | None
    compile: bool
    label: Name | None = None
    dry_run: bool = False
    online: OnlineSettings = OnlineSettings()
    init: UserPath | None = None
    optimizer: Built = ADAM
    scheduler: Built | None = None
    logger: dict[str, Built | None] | None = None
    callbacks: dict[str, Built | None] | None = None
    trainer: dict[str, Any] | None = None
    score: Literal["return_mean", "success", "d4rl_score", "score"] = "return_mean"
    accept_edits: bool = False
    # These are noted, not given: the overrides that say what the run learns, the keys that were left to "auto", and
    # digests of the checkpoint of `init` and of the code in each module of the user's that it learns by.
    code: dict[str, str] | None = None
    command: list[str] | None = None
    init_digest: str | None = None
    from_data: list[str] | None = None

    def dump(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)


class MovedData(Checked):
    path: UserPaths | None


class OfStoredRun(Checked):
    run: UserPath
    plugin: str | None
    candidates: Size | None


class EvaluateSettings(OfStoredRun):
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
    task: Size | None = None  # Some env configs set it.
    parts: list[Literal["eager", "tuned", "compile", "acting", "stacked"]]
    stacks: list[Size]
    transitions: Size
    rounds: Size
    seconds: Positive
    updates: Size | None
    out: UserPath


class ServeSettings(OfStoredRun):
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


class ExportSettings(OfStoredRun):
    format: Literal["onnx", "pt2", "lerobot"] | None
    limits: bool
    out: UserPath | None


class InspectSettings(Checked):
    data: DataSettings
    out: UserPath


class ReportSettings(Checked):
    runs: PathList
    out: UserPath
    metric: Literal["normalized", "success"] = "normalized"
    methods: Annotated[list[Name], ONE_OR_MORE, Field(min_length=1)] | None = None


class ToySettings(Checked):
    out: UserPath
    steps: Size
    seed: Count
    workers: Size | None
