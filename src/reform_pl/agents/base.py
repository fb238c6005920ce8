"""What every algorithm shares: one update of its networks, and acting in the data's own units."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from reform_pl.agents.cloning import Cloning
from reform_pl.agents.losses import Draws, Losses, Scalars
from reform_pl.agents.skills import Skills
from reform_pl.agents.targets import Targets
from reform_pl.agents.update import Update, default_optimizer, differentiation, parameter_groups
from reform_pl.agents.worlds import choose_skills, find_world
from reform_pl.data.automatic import choose_chunk, choose_expectile, usual_options
from reform_pl.data.batch import Batch, BatchSpec
from reform_pl.data.contacts import find_contacts
from reform_pl.data.transitions import Transitions
from reform_pl.models import Gaussian, Preprocessor, Source, Stage, in_eval_mode
from reform_pl.models.preprocessor import describe_dataset
from reform_pl.models.vision.encoder import backbone_for, choose_vision
from reform_pl.storage.checkpoints import Checkpointed
from reform_pl.utils.errors import UserError
from reform_pl.utils.options import AgentOptions
from reform_pl.utils.streams import StepStream, seeded_weights


class Agent(Checkpointed, ABC):
    """An algorithm says what it is made of (`build`), what it draws at random (`draw`), what it minimises (`losses`)
    and how it acts (`act`). All four see normalised observations, and a chunk of actions as one action in [-1, 1].
    """

    Options: ClassVar[Any] = AgentOptions  # A subclass adds its own.
    uses_rewards: ClassVar[bool] = True
    uses_next_actions: ClassVar[bool] = False
    unfit_for: Mapping[str, str] = {}  # Of "export", "online" and "bench", each with the reason.
    fitted_anew: ClassVar[tuple[str, ...]] = ()  # Networks that `init` does not copy.
    clipped_alone: ClassVar[tuple[str, ...]] = ()  # Networks whose gradients would drown the others'.
    values_are_returns = True  # Not so where the critics only rank actions.
    explores = False  # While it plays the episodes that online fine-tuning learns from.
    options: AgentOptions

    def __init__(
        self,
        observation_shape: Sequence[int],
        action_dim: int,
        *,
        compile: bool = True,
        cuda_graphs: bool = True,
        dataset: dict[str, Any] | None = None,
        optimizer: Callable[[list[dict[str, Any]]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        **options: Any,
    ):
        super().__init__()
        self.automatic_optimization = False
        self.options, self.compiles, self.cuda_graphs = self.Options.parse(options), compile, cuda_graphs
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        given = {"observation_shape": list(observation_shape), "action_dim": action_dim, "dataset": dataset}
        self.save_hyperparameters(given | self.options.model_dump(mode="json"), logger=False)
        self.preprocessor = Preprocessor(self.options, tuple(observation_shape), action_dim, dataset)
        self.observation_shape, self.action_dim = self.preprocessor.encoded_shape, self.options.chunk * action_dim
        self.skills = self._make_skills((dataset or {}).get("skills")) if self.options.skills else None
        if self.skills:  # The algorithm sees the world's parts, and its action is a code.
            self.observation_shape, self.action_dim = self.skills.observation_shape, self.skills.code_dim
        self.noise_source: Source = Gaussian()  # With its shape, what `act` takes, unless `build` says otherwise.
        self.noise_shape: tuple[int, ...] = (self.action_dim,)
        self.targets = Targets()
        with seeded_weights(self.options.seed, "weights"):
            self.build()
        self.cloning = Cloning(self) if self.options.bc_steps else None
        self.averaged: Agent | None = None
        if self.options.averaging:
            shared = {id(part): part for part in (self.preprocessor, *(self.skills.modules() if self.skills else ()))}
            self.averaged = copy.deepcopy(self, shared).requires_grad_(False)

    def _make_skills(self, world: dict[str, Any] | None) -> Skills:
        if self.uses_next_actions or not self.uses_rewards:
            raise UserError(f"algo.skills needs critics that do without the log's next action, unlike {self.kind()}.")
        if not world:
            raise UserError("algo.skills finds the world's parts in a log, so make the agent with from_data.")
        with seeded_weights(self.options.seed, "skills' weights"):
            return Skills(self, **world)

    @classmethod
    def from_data(cls, data: Transitions, **options: Any) -> Self:
        """An agent with the data's shapes, action bounds and, if its options ask for them, scales."""
        if cls.uses_rewards:
            data.require_rewards(cls.__name__)
        options = cls.settled(data, options)
        contacts, world = options.pop("contacts", None), options.pop("world")
        dataset = describe_dataset(data)
        if options.get("contact_features"):
            dataset["contacts"] = contacts or find_contacts(data)
        if world:
            dataset["skills"] = world
        agent = cls(data.observation_shape, data.action_dim, dataset=dataset, **options)
        agent.preprocessor.fit(data)
        if agent.skills:
            agent.skills.measure(data)
        return agent

    @classmethod
    def settled(cls, data: Transitions, options: dict[str, Any]) -> dict[str, Any]:
        """With nothing left to "auto", and with the "world" that any skills are for. An `init` has given its own."""
        if options.get("skills") == "auto":
            options["skills"], options["world"] = choose_skills(data)
        world = options["world"] = (options.get("world") or find_world(data)) if options.get("skills") else None
        usual = usual_options(world)
        if options.get("chunk") == "auto":
            options["chunk"] = choose_chunk(data, least=usual["chunk"])
        if options.get("vision") == "auto":
            options["vision"] = choose_vision(data)
        usual = {"expectile": choose_expectile(options.get("chunk", 1))} | usual
        options |= {key: value for key, value in usual.items() if options.get(key) == "auto"}
        return options | backbone_for(data, options)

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

    def target_rate(self, step: int) -> float:
        """How far the target networks move at this update."""
        return self.options.tau

    def configure_optimizers(self) -> Any:
        groups = [{"params": group.weights, "lr": group.lr} for group in parameter_groups(self)]
        optimizer = self._make_optimizer(groups) if self._make_optimizer else default_optimizer(self)
        return ([optimizer], [self._make_scheduler(optimizer)]) if self._make_scheduler else optimizer

    def on_fit_start(self) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        for stage in self.stages():
            stage.fit(data.train, data.validation, data.seed, self.device)
            if self.trainer.world_size > 1:  # GPUs may round differently.
                stage.load_state_dict(self.trainer.strategy.broadcast(stage.state_dict()))

    def on_train_start(self) -> None:
        self._stream = StepStream(self.options.seed, "draws", self.device, self.global_rank)
        self._update = Update(self, self, differentiation(self), runs=())

    def training_step(self, batch: Batch, batch_idx: int) -> Scalars:
        """One update of every network."""
        step = self.global_step
        batch, draws = self.with_draws(batch, self._stream.for_update(step), step)
        scalars, to_log = self._update(batch, draws, step, self.target_rate(step))
        self.trainer.callback_metrics.update(scalars)
        if to_log:
            self.log_scalars(to_log)
        return scalars

    def draws_for(self, batch: Batch, rng: Generator) -> Draws:
        """`draw`, and whatever else must be worked out before the compiled graph. `batch` is in the data's units."""
        return self.draw(len(batch.actions), rng)

    def with_draws(self, batch: Batch, rng: Generator, step: int) -> tuple[Batch, Draws]:
        draws = self.draws_for(batch, rng) | {"step": torch.full((), step, device=rng.device)}
        if self.options.observation_noise and len(self.observation_shape) == 1:
            draws["observation_noise"] = Gaussian().sample((len(batch.actions), *self.observation_shape), rng)
        return self.preprocessor.augmented(batch, rng), draws

    def encoded(self, batch: Batch, draws: Draws) -> Batch:
        noise = self.options.observation_noise * draws["observation_noise"] if "observation_noise" in draws else None
        return (self.skills or self.preprocessor).encode_batch(batch, noise)

    def objective(self, batch: Batch, draws: Draws) -> tuple[Tensor, Scalars]:
        """The total loss of a batch in the data's own units, and every scalar to log. This is what gets compiled."""
        total, terms, statistics = self.losses(self.encoded(batch, draws), draws)
        scalars = {f"loss/{name}": value for name, value in (terms | {"total": total}).items()} | statistics
        return total, {name: value.detach() for name, value in scalars.items()}

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log_dict(self.validation_losses(batch, batch_idx, self.global_step), batch_size=len(batch.actions))

    @torch.no_grad()
    def validation_losses(self, batch: Batch, index: int, updates: int) -> Scalars:
        """For the held-out batch of this `index`, after so many `updates`."""
        rng = StepStream(self.options.seed, "validation draws", self.device).at(index)
        with in_eval_mode(self):
            draws = self.draws_for(batch, rng) | {"step": torch.full((), max(0, updates - 1), device=rng.device)}
            _, scalars = self.objective(batch, draws)
        return {name.replace("loss/", "validation/"): scalars[name] for name in scalars if name.startswith("loss/")}

    def log(self, name: str, value: Any, prog_bar: bool = False, logger: Any = None, *more: Any, **how: Any) -> None:
        """While training, at the steps of `log_scalars`."""
        trainer: Any = self._trainer
        is_ours = trainer and trainer.training and logger is not False and how.get("on_step") is not False
        super().log(name, value, prog_bar, False if is_ours else logger, *more, **how)
        if is_ours and (every := trainer.log_every_n_steps):
            update = trainer.fit_loop.total_batch_idx + 1  # `global_step` changes in the midst of it.
            self.log_scalars({name: trainer.callback_metrics[name]} if update % every == 0 else {}, update)

    def log_scalars(self, scalars: dict[str, Any], update: int | None = None) -> None:
        """Against the number of updates. Lightning's own counter for loggers is one behind, and slips on a resume."""
        for logger in self.loggers if scalars else ():
            logger.log_metrics({name: float(value) for name, value in scalars.items()}, update or self.global_step)

    def stages(self) -> list[Stage]:
        """What is fitted, in this order, before the first update."""
        return [stage for stage in (self.preprocessor.encoder, self.skills, self.cloning) if stage]

    def as_learned(self, data: Transitions) -> Transitions:
        """What batches are drawn from, once the stages are fitted."""
        for stage in self.stages():
            data = stage.applied(data)
        return data

    @property
    def batch_spec(self) -> BatchSpec:
        options, needs = self.options, (self.uses_next_actions, self.uses_rewards)
        return BatchSpec(1 if self.skills else options.chunk, options.discount, *needs, options.seed, self.as_learned)

    @property
    def acting(self) -> "Agent":
        """The agent with the weights that it acts with."""
        return self.averaged or self

    def draw_noise(self, size: int, rng: Generator) -> Tensor:
        """The random input of `act_on_logged`: [size, *noise_shape], and with skills some more rows."""
        if self.skills:
            rows = math.prod(self.noise_shape[:-1]) + self.skills.noise_rows
            return self.noise_source.sample((size, rows, self.action_dim), rng)
        return self.noise_source.sample((size, *self.noise_shape), rng)

    def act_on_logged(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, with the weights that it acts with, for observations in the data's own units."""
        encoded = self.preprocessor.encode_observations(observations)
        if not self.skills:
            return self.acting.act(encoded, noise)
        own, for_the_skill = noise[:, : -self.skills.noise_rows], noise[:, -self.skills.noise_rows :]
        places = self.skills.observed(self.skills.places(observations))
        codes = self.acting.act(places, own if len(self.noise_shape) > 1 else own[:, 0])
        return self.skills(encoded, self.skills.codes(codes, places), for_the_skill)

    def is_done(self, observations: Tensor) -> Tensor:
        """Normalised observations [batch, ...] -> [batch], bool: whether the task needs nothing more."""
        raise UserError("Only a plan (algo=plan) can tell when it is done.")

    def figures(self, observations: np.ndarray) -> dict[str, bytes]:
        """PNGs by name, of what it makes of an episode's observations [steps, ...] in the data's own units."""
        return {}

    def audited(
        self, data: Transitions, count: int, size: int, rng: Generator
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Up to `count` rows of `data` to be judged at, in batches of `size`, with any actions to judge but `act`'s."""
        return ((rows, None) for rows in torch.randperm(len(data), generator=rng)[:count].split(size))

    def forward(self, observations: Tensor, noise: Tensor) -> Tensor:
        """`act`, from and to the data's own units: [batch, n] or, with chunks, [batch, played, n]."""
        actions = self.preprocessor.decode_actions(self.act_on_logged(observations, noise), observations)
        chunk = self.options.chunk
        return actions if chunk == 1 else actions.unflatten(-1, (chunk, -1))[:, : self.options.played]
