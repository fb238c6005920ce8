"""One start of a run: its data, its simulator and its agent, with every fault that can be found before training."""

import logging
from dataclasses import dataclass, replace
from typing import Any, cast

from reform_pl.agents import Agent
from reform_pl.data.automatic import choose_bc_steps
from reform_pl.data.cameras import FrameSize
from reform_pl.data.formats.fields import VECTORS
from reform_pl.data.log_checks import Checks
from reform_pl.data.logs.cameras import DEFAULT_SIZE
from reform_pl.data.module import TransitionsDataModule
from reform_pl.data.schema import Schema, labels
from reform_pl.data.transitions import Transitions
from reform_pl.envs.matching import seeing_as_logged
from reform_pl.envs.registry import suite_for
from reform_pl.envs.simulator import Simulator, Spaces
from reform_pl.envs.suite import Dataset, Record, Suite
from reform_pl.models.vision.settings import VISION
from reform_pl.runs.code import plugins_of
from reform_pl.runs.folder import RunFolder, find_checkpoint
from reform_pl.runs.identity import agent_class, agent_options
from reform_pl.runs.settings import TrainSettings
from reform_pl.storage.checkpoints import read_checkpoint
from reform_pl.training.assembling import makers
from reform_pl.training.hardware import Hardware
from reform_pl.training.schedule import with_steps
from reform_pl.training.warm_start import start_from
from reform_pl.utils.errors import UserError, abridged, printable
from reform_pl.utils.options import IMPALA, KEYPOINTS

log = logging.getLogger(__name__)

_PAPER_WIDTH, _FEW_UPDATES = 512, 1000


@dataclass(frozen=True)
class Job:
    settings: TrainSettings  # With nothing left to "auto".
    hardware: Hardware
    suite: Suite
    simulator: Simulator | None
    training: Transitions
    validation: Transitions | None
    record: dict[str, Any]  # What checkpoints and the result note of the data.
    agent: Agent
    first_step: int
    earlier_seconds: float

    @property
    def description(self) -> dict[str, Any]:
        """What its result begins with."""
        settings = self.settings
        return {"env": settings.env.name, "task": settings.task, "algo": settings.algo.name, "data": self.record}

    def note(self, seconds: float) -> dict[str, Any]:
        """What its checkpoints carry under "run"."""
        return self.description | {"simulator": self.simulator and self.simulator.dump(), "seconds": seconds}

    def datamodule(self) -> TransitionsDataModule:
        size, seed = self.hardware.batch_size, self.settings.seed
        return TransitionsDataModule(self.training, self.validation, batch_size=size, seed=seed)


def prepare(settings: TrainSettings, hardware: Hardware, began_on: Record | None = None) -> Job:
    """`began_on` is the record of the data that must be found, where no checkpoint has one."""
    folder, suite = RunFolder.of(settings), suite_for(settings.env, settings.task)
    plugins_of(settings)  # A further rank has not imported them yet.
    checkpoint = read_checkpoint(folder.checkpoint) if folder.checkpoint.exists() else {}
    earlier, first_step = checkpoint.get("run", {}), checkpoint.get("global_step", 0)
    if checkpoint:
        _check_has_steps_left(with_steps(settings, earlier["data"]), checkpoint)
        log.info("Continuing %s from update %s.", folder.path, f"{first_step:,}")
    simulator = suite.simulator(settings.data)
    if settings.callbacks and hardware.ranks > 1:
        raise UserError("Only rank 0 evaluates, so callbacks need a single process: device.ranks=1.")
    if settings.online.steps:
        _check_can_fine_tune(settings, hardware, simulator)
    spaces = _spaces(settings, simulator)
    is_long = settings.steps == "auto" or cast(int, settings.steps) - first_step > _FEW_UPDATES
    if is_long and hardware.accelerator == "cpu" and max(agent_options(settings)["hidden_dims"]) >= _PAPER_WIDTH:
        log.warning(
            "On a CPU the paper's networks make only a few updates a second, and this run has %s. experiment=cpu is "
            "the recipe for a CPU, and model=small has small networks for the paper's method.",
            f"{with_steps(settings, None).steps:,}",
        )

    dataset, record = load_data(settings, suite, spaces, earlier.get("data", began_on or {}), checkpoint)
    training, validation = suite.split(dataset, settings.data)
    if len(training) < len(dataset.transitions):
        log.info("Held out for validation: %d of the episodes.", dataset.transitions.episodes - training.episodes)
    if settings.online.steps and training.tasks:
        raise UserError("online.steps does not work with a log of several tasks. Keep one with data.task.")
    if simulator and spaces:
        logged = (training.observation_shape, training.cameras.parts if training.cameras else None, training.schema)
        simulator = seeing_as_logged(simulator, spaces, *logged, settings.env.observation_keys)

    speed = {"compile": settings.compile, "cuda_graphs": settings.device.cuda_graphs, **makers(settings)}
    if checkpoint:
        agent = agent_class(settings).from_checkpoint(checkpoint, **speed)
        schema = agent.preprocessor.schema  # Stages must unwrap the angles that the weights were learned with.
        training, validation = replace(training, schema=schema), validation and replace(validation, schema=schema)
    else:
        agent = _new_agent(settings, training, speed)
    if settings.online.steps and agent.preprocessor.parts and not agent.preprocessor.encoder:
        raise UserError("online.steps keeps the features of cameras, not their frames. Give model.vision=keypoints.")
    settings = with_steps(settings, record).settled(agent.options.model_dump())
    seconds = earlier.get("seconds", 0)
    return Job(settings, hardware, suite, simulator, training, validation, record, agent, first_step, seconds)


def load_data(
    settings: TrainSettings, suite: Suite, spaces: Spaces | None, began_on: Record, checkpoint: dict[str, Any]
) -> tuple[Dataset, dict[str, Any]]:
    """The data and its record. It is held to `began_on` and to the `checkpoint`'s schema, if there are any."""
    suite.image_size = None if began_on else _frame_size(settings)
    dataset = suite.load(settings.data, began_on)
    log.info("Data (%s): %s.", dataset.origin, dataset.transitions.describe())
    if agent_class(settings).uses_rewards:
        dataset.transitions.require_rewards(f"algo={settings.algo.name}")
    if spaces:
        dataset = replace(dataset, transitions=suite.fitted(dataset.transitions, spaces, settings.data))
    record = dataset.record()
    if began_on and began_on["sha256"] != record["sha256"]:
        raise UserError(
            f"{settings.run_dir} began on other data ({began_on['source']}, {began_on['transitions']:,} transitions, "
            f"another checksum). Restore data.path and its other data settings, or use another run_dir."
            + dataset.why_it_may_differ(began_on)
        )
    if stored := (checkpoint.get("hyper_parameters", {}).get("dataset") or {}).get("schema"):
        _require_same_schema(settings, Schema(**stored), dataset, began_on)
    is_disowned = began_on.get("source") == "official" and not settings.data.path
    return dataset, dict(began_on or record) | ({"source": dataset.origin} if is_disowned else {})


def _require_same_schema(settings: TrainSettings, stored: Schema, dataset: Dataset, began_on: Record) -> None:
    """The same values under other names would give a robot's inputs to the wrong entries."""
    schema = dataset.transitions.schema
    for key in schema.changes_since(stored, began_on.get("reading") == dataset.reading) if schema else ():
        values = (getattr(one, key) for one in (stored, schema))
        then, now = (abridged(labels(one), 12) if key in VECTORS else printable(str(one)) for one in values)
        raise UserError(
            f"{settings.run_dir} began on the same values, but under `{key}` its log had {then}, and this one has "
            f"{now}. Restore the log and its data settings, or use another run_dir."
        )


def _frame_size(settings: TrainSettings) -> FrameSize:
    """Each IMPALA network sees the frames at every update, and a pretrained model's maps are all kept."""
    if settings.init:
        shape = read_checkpoint(find_checkpoint(settings.init))["hyper_parameters"]["observation_shape"]
        return (shape[0], shape[1]) if len(shape) == 3 else DEFAULT_SIZE
    vision, is_stacked = agent_options(settings)["vision"], (settings.env.frame_stack or 1) > 1
    if vision in (KEYPOINTS, "auto") and not is_stacked:
        return "own"
    return DEFAULT_SIZE if vision == IMPALA else (VISION.image_size, VISION.image_size)


def _new_agent(settings: TrainSettings, data: Transitions, speed: dict[str, Any]) -> Agent:
    options = agent_options(settings)
    if options["bc_steps"] == "auto":
        steps = cast(int, with_steps(settings, {"transitions": len(data)}).steps)
        options["bc_steps"] = 0 if settings.online.steps else choose_bc_steps(len(data), steps)
    if settings.init:  # Its encoder is taken too, so no hub is needed.
        begun = read_checkpoint(find_checkpoint(settings.init))["hyper_parameters"]
        if options["vision"] in ("auto", begun["vision"]):
            options |= {"vision": begun["vision"], "backbone": begun.get("backbone")}
        options |= {"skills": begun.get("skills")} if options["skills"] == "auto" else {}
        found = begun["dataset"] or {}
        options |= {"contacts": found.get("contacts"), "world": found.get("skills")}
    agent = agent_class(settings).from_data(data, **speed, **options)
    if settings.init:
        start_from(settings.init, agent, Checks(settings.data.skip_checks or ()))
    return agent


def _check_has_steps_left(settings: TrainSettings, checkpoint: dict[str, Any]) -> None:
    played, made = checkpoint.get("FineTuningData", {}).get("env_steps", 0), checkpoint["global_step"]
    run, remedy = settings.run_dir, "Raise it, or use another run_dir."
    if (finished := RunFolder.of(settings).finished).exists():
        remedy += f" Its last result is in {finished}, with those weights."
    if played > settings.online.steps:
        raise UserError(
            f"online.steps={settings.online.steps} is less than the {played} that {run} has played. {remedy}"
        )
    if not played and made > cast(int, settings.steps):
        raise UserError(f"steps={settings.steps} is less than the {made} updates that {run} has made. {remedy}")


def _check_can_fine_tune(settings: TrainSettings, hardware: Hardware, simulator: Simulator | None) -> None:
    if not (kind := agent_class(settings)).uses_rewards or "online" in kind.unfit_for:
        raise UserError(f"online.steps needs a critic, and algo={settings.algo.name} has none. Try algo=ifql.")
    if settings.task == "goals":
        raise UserError("online.steps does not work with task=goals. Log more play, and train again with init=RUN.")
    if hardware.ranks > 1:
        raise UserError("online.steps needs a single process: device.ranks=1.")
    if simulator is None:
        raise UserError(
            "online.steps needs an environment: env.id=ID. For a robot that cannot be called, log what the policy "
            "does, then train again with data.path=[OLD,NEW] init=RUN_FOLDER."
        )


def _spaces(settings: TrainSettings, simulator: Simulator | None) -> Spaces | None:
    """Making the environment now finds its faults before training, not after."""
    try:
        return replace(simulator, renders=settings.eval.video).spaces() if simulator else None
    except UserError:
        if settings.eval.episodes or settings.online.steps or settings.env.suite == "custom":
            raise
        return None  # A benchmark's data can be trained on without its simulator.
