"""Each algorithm's options, with its paper's values: the `model` and `algo` keys of docs/configuration.md.

They stand apart from the algorithms so that a command can check them without waiting for torch.
"""

from pkgutil import resolve_name
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from reform_pl.utils.plugins import named_or_class
from reform_pl.utils.seeding import global_seed
from reform_pl.utils.validation import (
    Checked,
    Count,
    Fraction,
    InnerFraction,
    NonNegative,
    Positive,
    Repeats,
    Size,
    Sizes,
)

IMPALA, KEYPOINTS = "impala", "keypoints"
Aggregate = Literal["mean", "min"]
SourceName = Annotated[str, named_or_class("ball", "cube", "gaussian")]
BoundaryName = Annotated[str, named_or_class("reflect", "bounce", "fold", "squash", "none")]
GeneratorName = Literal["flow", "mlp", "gaussian"]


class Description(Checked):
    """Enough to build the model again, with no hub."""

    architecture: str
    level: int  # Which of its maps is taken.
    side: int | None  # Of the pictures, for a model that takes only one size.
    mean: tuple[float, ...]
    std: tuple[float, ...]
    model_args: dict[str, Any] = Field(default_factory=dict)


class PreprocessorOptions(Checked):
    seed: Count = 0
    chunk: Repeats = 1
    discount: Fraction = 0.995
    standardize_observations: bool = False
    standardize_actions: bool = False
    contact_features: bool = False
    damp_echoes: bool = False
    normalize_rewards: bool = False
    standardize_values: bool = False
    angles: tuple[Count, ...] = ()  # For these four, see `Features`.
    differences: tuple[tuple[Count, Count], ...] = ()
    frame: tuple[Count, ...] = ()
    points: tuple[tuple[Count, Count], ...] = ()
    vision: str = IMPALA
    vision_steps: Size = 1500
    camera_nudge: NonNegative = 0.01
    backbone: Description | None = None  # Of a pretrained model. `Agent.from_data` finds this out.

    @model_validator(mode="after")
    def _has_scales_to_damp(self) -> Self:
        if self.damp_echoes and not self.standardize_observations:
            raise ValueError("model.damp_echoes needs model.standardize_observations=true.")
        return self


class AgentOptions(PreprocessorOptions):
    seed: Count = Field(default_factory=global_seed)
    hidden_dims: Sizes = (512, 512, 512, 512)
    flow_steps: Repeats = 10
    flow_predicts: Literal["velocity", "action"] = "velocity"
    lr: Positive = 3e-4
    max_grad_norm: Positive | None = 10.0
    tau: Fraction = 0.005
    # A `model` sets the critics' options whatever the `algo` is, so agents without critics take them too.
    critic_dims: Sizes | None = None
    critic_lr: Positive | None = None
    critic_noise: NonNegative = 0.0
    observation_noise: NonNegative = 0.0
    averaging: Fraction = 0.0
    play: Repeats | None = None
    bc_steps: Count = 0
    skills: Repeats | None = None

    @property
    def played(self) -> int:
        """How many actions of a chunk are played before the policy is asked again."""
        return min(self.play or self.chunk, self.chunk)

    def bc_flow(self, observation_shape: tuple[int, ...], action_dim: int) -> Any:
        """A new `Flow` of these options' size."""
        widths = (self.skills and self.critic_dims) or self.hidden_dims  # A code is simpler than a chunk.
        size, predicts_end = (widths, self.flow_steps), self.flow_predicts == "action"
        return resolve_name("reform_pl.models:Flow")(observation_shape, action_dim, *size, predicts_end=predicts_end)


class ActorCriticOptions(AgentOptions):
    q_agg: Aggregate = "mean"
    critics: Repeats = 2
    pessimism: NonNegative = 0.0
    expectile: InnerFraction | None = None
    candidates: Repeats = 1
    n_step: Repeats | None = None

    @model_validator(mode="after")
    def _has_one_length_of_return(self) -> Self:
        if self.n_step and self.skills:
            raise ValueError("With algo.skills a return reaches to the next event, so algo.n_step would be ignored.")
        return self


class ReFORMOptions(ActorCriticOptions):
    q_loss_coef: NonNegative = 0.1
    normalize_q_loss: bool = False
    distill: bool = True
    source: SourceName = "ball"
    radius_scale: Positive = 1.0
    xi: InnerFraction | None = None
    generator: GeneratorName = "flow"
    generator_source: SourceName = "ball"
    generator_dims: Sizes | None = None
    generator_steps: Repeats | None = None
    boundary: BoundaryName = "reflect"
    max_shift: Positive | None = None
    generator_batch: Size | None = None

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.generator != "flow" and self.boundary in ("reflect", "bounce", "fold"):
            raise ValueError(f"generator={self.generator} takes no steps, so it needs boundary=squash or none.")
        if self.generator == "gaussian" and self.generator_source != "gaussian":
            raise ValueError("generator=gaussian needs generator_source=gaussian.")
        if self.generator_source == "gaussian" and self.boundary in ("reflect", "bounce"):
            raise ValueError(f"boundary={self.boundary} needs a start inside the ball: generator_source=ball.")
        return self


class BCOptions(AgentOptions):
    source: SourceName = "gaussian"


class FQLOptions(ActorCriticOptions):
    alpha: NonNegative
    normalize_q_loss: bool = False


class IFQLOptions(ActorCriticOptions):
    q_agg: Aggregate = "min"
    expectile: InnerFraction | None = 0.9
    candidates: Repeats = 32
    source: SourceName = "gaussian"


class DSRLOptions(ActorCriticOptions):
    noise_bound: Positive
    target_entropy: float | None = None


class LASEROptions(ActorCriticOptions):
    chunk: Repeats = 5
    critics: Repeats = 8
    pessimism: NonNegative = 0.5
    inverse_temperature: NonNegative = 10.0
    generator_dims: Sizes | None = None
    generator_steps: Repeats | None = None


class QAMOptions(ActorCriticOptions):
    discount: Fraction = 0.99
    max_grad_norm: Positive | None = 1.0
    flow_predicts: Literal["velocity"] = "velocity"  # The adjoint needs it at time 1, where the other has no bound.
    critics: Repeats = 10
    pessimism: NonNegative = 0.5
    inverse_temperature: NonNegative = 0.3


class QCOptions(ActorCriticOptions):
    chunk: Repeats = 5
    discount: Fraction = 0.99
    candidates: Repeats = 32
    target_candidates: Repeats | None = None
    source: SourceName = "gaussian"


class ReBRACOptions(ActorCriticOptions):
    discount: Fraction = 0.99
    max_grad_norm: Positive | None = None
    q_agg: Aggregate = "min"
    candidates: Literal[1] = 1
    alpha_actor: NonNegative
    alpha_critic: NonNegative = 0.0
    actor_freq: Repeats = 2
    actor_noise: NonNegative = 0.2
    actor_noise_clip: NonNegative = 0.5


class SteerOptions(ActorCriticOptions):
    base: str
    skills: None = None
    base_noise: Sizes | None = None
    source: SourceName | None = None
    noise_bound: Positive | None = None
    expectile: InnerFraction | None = 0.9
    candidates: Repeats = 16


def _lists(parts: Any) -> Any:
    if not isinstance(parts, list | tuple) or not all(isinstance(part, list | tuple) and part for part in parts):
        raise ValueError("should be auto, or a list of each part's entries, as in [[19,20,21],[drawer]]")
    return parts


class PlanOptions(AgentOptions):
    parts: Annotated[tuple[tuple[Count | str, ...], ...], BeforeValidator(_lists)] = ()
    skills: None = None
    roams: bool = False  # `from_data` finds this out.
    skill: Literal["regression", "flow"] = "regression"
    skill_steps: Size = 24_000
    model_steps: Size = 1_500
