"""What every algorithm shares: one update of its networks, and acting in the data's own units."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

from torch import Generator, Tensor, nn

from reform_pl.agents.compiling import Compiled
from reform_pl.agents.losses import Draws, Losses, Scalars, as_draw, validation_losses
from reform_pl.agents.options import AgentOptions
from reform_pl.agents.stepping import MakeOptimizer, MakeScheduler, Stepper, configure
from reform_pl.agents.targets import Targets
from reform_pl.data.automatic import choose_chunk
from reform_pl.data.batch import Batch
from reform_pl.data.transitions import Transitions
from reform_pl.models import Gaussian, Preprocessor, Source, Stage
from reform_pl.models.preprocessor import describe_dataset
from reform_pl.models.vision.encoder import backbone_for, choose_vision
from reform_pl.storage.checkpoints import Checkpointed
from reform_pl.utils.streams import StepStream, seeded_weights


class Agent(Checkpointed, ABC):
    """An algorithm says what it is made of (`build`), what it draws at random (`draw`), what it minimises (`losses`)
    and how it acts (`act`). All four see normalised observations, and a chunk of actions as one action in [-1, 1].
    """

    class Options(AgentOptions):
        """A subclass adds its own."""

    uses_rewards: ClassVar[bool] = True
    uses_next_actions: ClassVar[bool] = False
    exports: ClassVar[bool] = True
    can_fine_tune: ClassVar[bool] = True
    fitted_anew: ClassVar[tuple[str, ...]] = ()  # Networks that `init` does not copy.
    clipped_alone: ClassVar[tuple[str, ...]] = ()  # Networks whose gradients would drown the others'.
    # The options that may be "auto", and how the data then settles each.
    rules: ClassVar[dict[str, Callable[[Transitions], Any]]] = {"chunk": choose_chunk, "vision": choose_vision}
    values_are_returns = True  # Not so where a stage gives the critics something else to learn.
    explores = False  # While it plays the episodes that online fine-tuning learns from.
    options: Options

    def __init__(
        self,
        observation_shape: Sequence[int],
        action_dim: int,
        *,
        compile: bool = True,
        cuda_graphs: bool = True,
        dataset: dict[str, Any] | None = None,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        **options: Any,
    ):
        super().__init__()
        self.automatic_optimization = False
        self.options, self.compiles, self._cuda_graphs = self.Options.parse(options), compile, cuda_graphs
        self._makers = optimizer, scheduler
        given = {"observation_shape": list(observation_shape), "action_dim": action_dim, "dataset": dataset}
        self.save_hyperparameters(given | self.options.model_dump(mode="json"), logger=False)
        self.preprocessor = Preprocessor(self.options, tuple(observation_shape), action_dim, dataset)
        self.observation_shape, self.action_dim = self.preprocessor.encoded_shape, self.options.chunk * action_dim
        self.noise_source: Source = Gaussian()  # With its shape, what `act` takes, unless `build` says otherwise.
        self.noise_shape: tuple[int, ...] = (self.action_dim,)
        self.targets = Targets()
        with seeded_weights(self.options.seed, "weights"):
            self.build()
        self.averaged: Agent | None = None
        if self.options.averaging:
            self.averaged = copy.deepcopy(self, {id(self.preprocessor): self.preprocessor}).requires_grad_(False)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        """An agent with the data's shapes, action bounds and, if its options ask for them, scales."""
        if cls.uses_rewards:
            data.require_rewards(cls.__name__)
        options |= {key: rule(data) for key, rule in cls.rules.items() if options.get(key) == "auto"}
        options |= backbone_for(data, options)
        agent = cls(data.observation_shape, data.action_dim, dataset=describe_dataset(data), **options)
        agent.preprocessor.fit(data)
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

    def track(self, target: nn.Module, online: nn.Module) -> None:
        """Make `target` a frozen copy of `online` that follows it by Polyak averaging."""
        self.targets.add(target, online)

    def target_rate(self, step: Any) -> Any:
        """How far the target networks move at this update. `step` is a number, or in a stack a tensor."""
        return self.options.tau

    def configure_optimizers(self) -> Any:
        return configure(self, *self._makers)

    def on_fit_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        for stage in self.stages():
            stage.fit(data.train, data.validation, data.seed)

    def on_train_start(self) -> None:
        self._objective = Compiled(self.objective, self, self._cuda_graphs) if self.compiles else self.objective
        self._stream = StepStream(self.options.seed, "draws", self.device, self.global_rank)
        self._targets, self._average = self.targets.moving_averages(self)
        self.stepper = Stepper(self)

    def training_step(self, batch: Batch, batch_idx: int) -> Scalars:
        """One update of every network. Only logging reads a value back from the device."""
        step, every = self.global_step, getattr(self.trainer, "log_every_n_steps", 0)
        batch, draws = self.with_draws(batch, self._stream.for_update(step), step)
        total, scalars = self._objective(batch, draws)
        self.stepper.zero_grad()
        self.manual_backward(total)
        details = self.stepper.details() if every and (step + 1) % every == 0 else None
        self._targets.update(self.target_rate(step))  # From the weights before this step, as in the authors' code.
        scalars |= self.stepper.step()
        # The window grows with the run, so that a run that is extended is the same as one that was planned longer.
        self._average.update(1 / (1 + self.options.averaging * step))
        self.trainer.callback_metrics.update(scalars)
        if details:
            self.log_scalars(scalars | details)
        return scalars

    def draws_for(self, batch: Batch, rng: Generator) -> Draws:
        """`draw`, and whatever else must be worked out before the compiled graph. `batch` is in the data's units."""
        return self.draw(len(batch.actions), rng)

    def with_draws(self, batch: Batch, rng: Generator, step: int | Tensor) -> tuple[Batch, Draws]:
        draws = self.draws_for(batch, rng) | {"step": as_draw(step, rng)}
        if self.options.observation_noise and len(self.observation_shape) == 1:
            draws["observation_noise"] = Gaussian().sample((len(batch.actions), *self.observation_shape), rng)
        return self.preprocessor.augmented(batch, rng), draws

    def objective(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        """The total loss of a batch in the data's own units, and every scalar to log. This is what gets compiled."""
        noise = self.options.observation_noise * draws["observation_noise"] if "observation_noise" in draws else None
        total, terms, statistics = self.losses(self.preprocessor.encode_batch(batch, noise), draws)
        scalars = {f"loss/{name}": value for name, value in (terms | {"total": total}).items()} | statistics
        return total, {name: value.detach() for name, value in scalars.items()}

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log_dict(validation_losses(self, batch, batch_idx, self.global_step), batch_size=len(batch.actions))

    def log_scalars(self, scalars: dict[str, Any]) -> None:
        """Log against the number of updates. Lightning's own counter for loggers slips by one on each resume."""
        for logger in self.loggers:
            logger.log_metrics({name: float(value) for name, value in scalars.items()}, step=self.global_step)

    def stages(self) -> list[Stage]:
        """What is fitted, in this order, before the first update."""
        return [self.preprocessor.encoder] if self.preprocessor.encoder else []

    def as_learned(self, data: Transitions) -> Transitions:
        """What batches are drawn from, once the stages are fitted."""
        for stage in self.stages():
            data = stage.applied(data)
        return data

    @property
    def acting(self) -> "Agent":
        """The agent with the weights that it acts with."""
        return self.averaged or self

    def draw_noise(self, size: int, rng: Generator) -> Tensor:
        """The random input of `act`: [size, *noise_shape]."""
        return self.noise_source.sample((size, *self.noise_shape), rng)

    def act_on_logged(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, with the weights that it acts with, for observations in the data's own units."""
        return self.acting.act(self.preprocessor.encode_observations(observations), noise)

    def forward(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, from and to the data's own units: [batch, n] or, with chunks, [batch, played, n]."""
        actions = self.preprocessor.decode_actions(self.act_on_logged(observations, noise), observations)
        chunk = self.options.chunk
        return actions if chunk == 1 else actions.unflatten(-1, (chunk, -1))[:, : self.options.played]
