"""What every algorithm shares: the update, the optimiser, the target networks and the checkpoint."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import torch
from lightning import LightningModule
from torch import Generator, Tensor, nn

from reform_pl.agents.compiling import Compiled, Objective, watches_backward
from reform_pl.agents.following import Followers
from reform_pl.agents.optimizer import FlatAdam, OptimizerOptions, Repeating
from reform_pl.data.automatic import choose_chunk
from reform_pl.data.batch import Batch
from reform_pl.data.envelope import Envelope
from reform_pl.data.legend import Legend
from reform_pl.data.scaling import blank_units, units_of
from reform_pl.data.transitions import Transitions
from reform_pl.errors import UserError, check_format_version
from reform_pl.flows.flow import Flow
from reform_pl.flows.sources import Gaussian, Source
from reform_pl.networks.critic import CriticOptions
from reform_pl.networks.fused.ops import kernel_takes
from reform_pl.networks.mlp import MLP
from reform_pl.networks.parts import Parts
from reform_pl.networks.units import UnitOptions
from reform_pl.stages.stage import Stage
from reform_pl.support.seeding import derive_seed
from reform_pl.support.streams import StepStream
from reform_pl.support.validation import ADDED, Count, NonNegative, Repeats, Share, Sizes
from reform_pl.vision.options import VisionOptions, backbone_for, choose_vision

CHECKPOINT_VERSION = 1
Draws = dict[str, Tensor]


class Losses(NamedTuple):
    total: Tensor  # The scalar that is minimised.
    terms: dict[str, Tensor]  # Its parts, before weighting.
    statistics: dict[str, Tensor]  # Scalars that are only logged.


class Agent(LightningModule, ABC):
    """An algorithm says what it is made of (`build`), what it draws at random (`draw`), what it minimises (`losses`)
    and how it acts (`act`). All of them work in network units: see `Units`.
    """

    class Options(UnitOptions, VisionOptions, OptimizerOptions, CriticOptions):
        hidden_dims: Sizes = (512, 512, 512, 512)
        flow_steps: Repeats = 10
        chunk: Repeats = 1
        seed: Count = 0
        flow_predicts: Annotated[Literal["velocity", "action"], ADDED] = "velocity"
        averaging: Annotated[Share, ADDED] = 0.0
        observation_noise: Annotated[NonNegative, ADDED] = 0.0
        play: Annotated[Repeats | None, ADDED] = None

    # Checkpoints name their class by a key of this table, so that opening one never imports code.
    kinds: ClassVar[dict[str, type["Agent"]]] = {}
    uses_rewards: ClassVar[bool] = True
    exports: ClassVar[bool] = True
    practises: ClassVar[bool] = True
    fitted_anew: ClassVar[tuple[str, ...]] = ()  # Networks that `init` does not copy.
    # The options that may be "auto", and how the data then settles each.
    rules: ClassVar[dict[str, Callable[[Transitions], Any]]] = {"chunk": choose_chunk, "vision": choose_vision}
    values_are_returns = True  # Not so where a stage gives the critics something else to learn.
    options: Options
    skipped_in_a_row: Tensor

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        Agent.kinds[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        return cls.__name__ if cls.is_built_in() else f"{cls.__module__}.{cls.__qualname__}"

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("reform_pl.")

    def __init__(
        self,
        observation_shape: Sequence[int],
        action_dim: int,
        *,
        compile: bool = True,
        cuda_graphs: bool = True,
        legend: dict[str, Any] | None = None,
        envelope: dict[str, Any] | None = None,
        **options: Any,
    ):
        super().__init__()
        self.automatic_optimization = False
        if len(observation_shape) != 1 and (len(observation_shape) != 3 or min(observation_shape[:2]) < 8):
            raise UserError(
                f"Observations must be vectors, or images of 8 x 8 pixels or more, not {observation_shape}."
            )
        parts = options.pop("parts", None) if len(observation_shape) == 3 else None  # Of cameras and a state.
        self.options = self.Options.parse(options)
        # To the networks, a chunk of actions is one action.
        self.action_dim = self.options.chunk * action_dim
        shapes: dict[str, Any] = {"observation_shape": list(observation_shape), "action_dim": action_dim}
        shapes |= {key: value for key, value in (("parts", parts), ("legend", legend), ("envelope", envelope)) if value}
        self.save_hyperparameters(shapes | self.options.model_dump(mode="json"), logger=False)

        self.legend = Legend(**legend) if legend else None
        self.envelope = Envelope(**envelope) if envelope else None
        shape, layout = tuple(observation_shape), parts and Parts(**parts)
        encoder = self.options.encoder(shape, layout, derive_seed(self.options.seed, "encoder"))
        self.units = blank_units(self.options, shape, action_dim, self.options.chunk, layout, self.legend, encoder)
        # As the networks see it. The data's own is the units'.
        self.observation_shape = self.units.encoded_shape
        self.register_buffer("skipped_in_a_row", torch.zeros(()))
        # What `act` takes as noise, unless `build` says otherwise.
        self.noise_source: Source = Gaussian()
        self.noise_shape: tuple[int, ...] = (self.action_dim,)
        self._tracked: list[tuple[nn.Module, nn.Module]] = []
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(self.options.seed, "weights"))
            self.build()
        self._compile, self._cuda_graphs = compile, cuda_graphs
        self.averaged: Agent | None = None
        if self.options.averaging:
            self.averaged = copy.deepcopy(self, {id(encoder): encoder}).requires_grad_(False)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        """An agent with the data's shapes, action bounds and, if its options ask for them, scales."""
        if cls.uses_rewards:
            data.require_rewards(cls.__name__)
        options |= {key: rule(data) for key, rule in cls.rules.items() if options.get(key) == "auto"}
        if data.cameras:
            options["parts"] = dataclasses.asdict(data.cameras.parts)
        if data.legend:
            options["legend"] = dataclasses.asdict(data.legend)
        options["envelope"] = vars(Envelope.of(data))
        agent = cls(data.observation_shape, data.action_dim, **options | backbone_for(data, options))
        agent.units = units_of(data, agent.options, agent.options.chunk, agent.options.discount, agent.units.encoder)
        return agent

    @abstractmethod
    def build(self) -> None:
        """Make the networks from `options`, `observation_shape` and `action_dim`."""

    @abstractmethod
    def draw(self, size: int, rng: Generator) -> Draws:
        """Everything random that `losses` needs for a batch of `size`."""

    @abstractmethod
    def losses(self, batch: Batch, draws: Draws) -> Losses:
        """A pure function of the weights, the batch and the draws."""

    @abstractmethod
    def act(self, observations: Tensor, noise: Tensor) -> Tensor:
        """observations [batch, ...] and noise [batch, ...] -> actions [batch, action_dim] in [-1, 1]."""

    def stages(self) -> list[Stage]:
        """What is fitted, in this order, before the first update."""
        return [part for part in self.units.children() if isinstance(part, Stage)]

    def as_learned(self, data: Transitions) -> Transitions:
        """What batches are drawn from, once the stages are fitted."""
        for stage in self.stages():
            data = stage.applied(data)
        return data

    def draws_for(self, batch: Batch, rng: Generator) -> Draws:
        """`draw`, and whatever else must be worked out before the compiled graph. `batch` is in the data's units."""
        return self.draw(len(batch.actions), rng)

    def draw_noise(self, size: int, rng: Generator) -> Tensor:
        """The random input of `act`: [size, *noise_shape]."""
        return self.noise_source.sample((size, *self.noise_shape), rng)

    def choose_among(self, candidates: int) -> None:
        """From now on, act with the best of this many samples. Training is not affected."""
        if candidates != 1:
            raise UserError(f"candidates={candidates} needs a critic to choose with, and {self.kind()} has none.")

    def cloning_flow(self) -> Flow:
        options = self.options
        size = (self.observation_shape, self.action_dim, options.hidden_dims, options.flow_steps)
        return Flow(*size, predicts_end=options.flow_predicts == "action")

    def clipped_alone(self) -> nn.Module | None:
        """A network whose gradients would drown the others'."""
        return None

    @property
    def played(self) -> int:
        """How many actions of a chunk are played before the policy is asked again."""
        return min(self.options.play or self.options.chunk, self.options.chunk)

    @property
    def acting(self) -> "Agent":
        """The agent with the weights that it acts with."""
        return self.averaged or self

    def track(self, target: nn.Module, online: nn.Module) -> None:
        """Make `target` a frozen copy of `online` that follows it by Polyak averaging."""
        target.load_state_dict(online.state_dict())
        self._tracked.append((target.requires_grad_(False), online))

    def forward(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, from and to the data's own units: [batch, n] or, with chunks, [batch, played, n]."""
        actions = self.whole_chunk(observations, noise)
        return actions if self.options.chunk == 1 else actions.unflatten(-1, (self.options.chunk, -1))[:, : self.played]

    def whole_chunk(self, observations: Tensor, noise: Tensor) -> Tensor:
        """As `forward`, with the actions that are not played: [batch, action_dim]."""
        if any(next(tensors, noise).dtype.itemsize < 4 for tensors in (self.buffers(), self.parameters())):
            raise UserError(
                "This agent has been cast to 16 bits, which have too few digits for its units and flows. "
                "Load it again, and leave it in float32."
            )
        return self.units.decode_actions(self.act_on_logged(observations, noise), observations)

    def act_on_logged(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, with the weights that it acts with, for observations in the data's own units."""
        return self.acting.act(self.units.encode_observations(observations), noise)

    def objective(self, batch: Batch, draws: Draws) -> tuple[Tensor, dict[str, Tensor]]:
        """The total loss of a batch in the data's own units, and every scalar to log. This is what gets compiled."""
        observations = self.units.encode_observations(batch.observations)
        if "observation_noise" in draws:
            observations = observations + self.options.observation_noise * draws["observation_noise"]
        encoded = Batch(
            observations,
            self.units.encode_actions(batch.actions, batch.observations),
            self.units.encode_rewards(batch.rewards, self.options.discount * batch.masks),
            batch.masks,
            self.units.encode_observations(batch.next_observations),
        )
        total, terms, statistics = self.losses(encoded, draws)
        scalars = {f"loss/{name}": value for name, value in (terms | {"total": total}).items()} | statistics
        return total, {name: value.detach() for name, value in scalars.items()}

    def configure_optimizers(self) -> FlatAdam:
        return self.options.optimizer(self, self.clipped_alone())

    def runs_on_kernel(self) -> bool:
        """Whether the fused CPU kernel will do this agent's matrix products."""
        fusable = self._compile and self.device.type == "cpu" and any(isinstance(m, MLP) for m in self.modules())
        return fusable and kernel_takes(bf16=self.trainer.precision != "32-true")

    def _quickest_objective(self) -> Objective:
        if not self._compile or self.device.type == "mps":  # Torch's compiler for Apple's GPUs is a prototype.
            return self.objective
        is_unscaled = self.trainer.precision in ("32-true", "bf16-mixed")
        is_plain = self.trainer.world_size == 1 and is_unscaled and not watches_backward(self)
        # One graph is replayed without torch's checks for what Python has changed, so only our own agents get it.
        is_ours = self.is_built_in() and len(self.observation_shape) == 1
        cuda_graphs = self._cuda_graphs and self.device.type == "cuda"
        return Compiled(self.objective, self.parameters(), cuda_graphs, is_plain and is_ours and self.runs_on_kernel())

    def on_train_start(self) -> None:
        self._objective = self._quickest_objective()
        if self.runs_on_kernel() and isinstance(optimizer := self.trainer.optimizers[0], FlatAdam):
            optimizer.use_kernel()
        self._draws = StepStream(self.options.seed, "draws", self.device, self.global_rank)
        self._log_every = getattr(self.trainer, "log_every_n_steps", 0)
        self._targets = Followers(
            pair
            for target, online in self._tracked
            for pair in zip(target.parameters(), online.parameters(), strict=True)
        )
        averages = self.averaged.named_parameters() if self.averaged else ()
        pairs = ((average, self.get_parameter(name)) for name, average in averages)
        self._averages = Followers((average, weight) for average, weight in pairs if average is not weight)
        self._augmenting = self.stages()

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around each hook, thirty times an update, and nn.Module's checks are slow.
        (object if name == "_current_fx_name" else LightningModule).__setattr__(self, name, value)

    def training_step(self, batch: Batch | list[Batch], batch_idx: int) -> dict[str, Tensor]:
        """An update for the batch, or for each of a list."""
        first, *rest = batch if isinstance(batch, list) else [batch]
        optimizer: Any = self.optimizers()
        in_place = isinstance(self._objective, Compiled) and self._objective.works_in_place
        scalars = self.update(first, optimizer, self.manual_backward)
        if rest and in_place and optimizer.step_again:
            optimizer = Repeating(optimizer, optimizer.step_again, self.trainer)
        for one in rest:
            scalars = self.update(one, optimizer, self.manual_backward)
        if in_place:  # A callback may keep them.
            scalars = dict(zip(scalars, torch.stack(list(scalars.values())).unbind(), strict=True))
        if self._log_every and self.global_step % self._log_every == 0:
            self.log_scalars(scalars)
        return scalars

    def update(self, batch: Batch, optimizer: Any, backward: Callable[[Tensor], None]) -> dict[str, Tensor]:
        """One step of every network. Nothing here reads a value back from the device."""
        step, size = self.global_step, len(batch.actions)
        draws = self.draws_for(batch, rng := self._draws.at(step))
        if self.options.observation_noise and len(self.observation_shape) == 1:
            draws["observation_noise"] = torch.randn(size, *self.observation_shape, generator=rng, device=rng.device)
        for stage in self._augmenting:
            batch = stage.augmented(batch, rng)
        optimizer.zero_grad()
        total, scalars = self._objective(batch, draws)
        if total is not None:
            backward(total)
        self._targets.move(self.options.tau)  # From the weights before this step, as in the authors' code.
        optimizer.step()
        # The window grows with the run, so that a run that is extended is the same as one that was planned longer.
        self._averages.move(1 / (1 + self.options.averaging * step))
        skipped = optimizer.found_inf
        torch.addcmul(skipped, skipped, self.skipped_in_a_row, out=self.skipped_in_a_row)
        return scalars | {"gradient_norm": optimizer.gradient_norm}

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log_dict(self.validation_losses(batch, batch_idx), batch_size=len(batch.actions))

    @torch.no_grad()
    def validation_losses(self, batch: Batch, index: int) -> dict[str, Tensor]:
        rng = StepStream(self.options.seed, "validation draws", self.device).at(index)
        _, scalars = self.objective(batch, self.draws_for(batch, rng))
        return {name.replace("loss/", "validation/"): scalars[name] for name in scalars if name.startswith("loss/")}

    def log_scalars(self, scalars: dict[str, Any]) -> None:
        """Log against the number of updates. Lightning's own counter for loggers slips by one on each resume."""
        for logger in self.loggers:
            logger.log_metrics({name: float(value) for name, value in scalars.items()}, step=self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION
        checkpoint["agent"] = self.kind()
        checkpoint["hyper_parameters"] = dict(self.hparams)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format_version(checkpoint.get("format_version"), CHECKPOINT_VERSION, "The checkpoint")

    @staticmethod
    def from_checkpoint(checkpoint: dict[str, Any], **unstored: Any) -> "Agent":
        kind = checkpoint["agent"]
        if kind not in Agent.kinds:
            raise UserError(f"The checkpoint holds a {kind}. Import the module that defines it first (plugin=MODULE).")
        agent = Agent.kinds[kind](**checkpoint["hyper_parameters"] | checkpoint.get("kept", {}) | unstored)
        agent.load_state_dict(checkpoint["state_dict"])
        return agent
