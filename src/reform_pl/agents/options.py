"""The options that every algorithm takes: the `model` keys of docs/configuration.md, with the paper's values."""

from typing import Literal

from pydantic import Field

from reform_pl.models import Flow
from reform_pl.models.preprocessor import PreprocessorOptions
from reform_pl.utils.seeding import global_seed
from reform_pl.utils.validation import Count, Fraction, NonNegative, Positive, Repeats, Sizes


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

    @property
    def played(self) -> int:
        """How many actions of a chunk are played before the policy is asked again."""
        return min(self.play or self.chunk, self.chunk)

    def bc_flow(self, observation_shape: tuple[int, ...], action_dim: int) -> Flow:
        predicts_end = self.flow_predicts == "action"
        return Flow(observation_shape, action_dim, self.hidden_dims, self.flow_steps, predicts_end=predicts_end)
