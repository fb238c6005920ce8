"""Neural networks: flows, critics, image encoders, input normalisation, and their CPU kernels."""

from reform_pl.models.flows.flow import Flow
from reform_pl.models.flows.sources import Ball, Gaussian, Source, SourceName, make_source
from reform_pl.models.kernels.ops import on_kernel
from reform_pl.models.mlp import MLP, Aggregate, Critic, aggregate
from reform_pl.models.preprocessor import Preprocessor
from reform_pl.models.stage import Objective, Stage

__all__ = ["MLP", "Aggregate", "Ball", "Critic", "Flow", "Gaussian", "Objective", "Preprocessor", "Source"]
__all__ += ["SourceName", "Stage", "aggregate", "make_source", "on_kernel"]
