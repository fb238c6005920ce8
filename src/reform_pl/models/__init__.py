"""Neural networks: flows, critics, image encoders, input normalisation, and their CPU kernels."""

from reform_pl.models.flows.boundaries import Boundary, Reflect
from reform_pl.models.flows.flow import Flow
from reform_pl.models.flows.sources import Ball, Cube, Gaussian, Source
from reform_pl.models.flows.sources import make_source as make_source
from reform_pl.models.kernels.ops import on_kernel as on_kernel
from reform_pl.models.mlp import MLP, Critic, aggregate
from reform_pl.models.networks import given, q_gradient, q_values
from reform_pl.models.networks import in_eval_mode as in_eval_mode
from reform_pl.models.preprocessor import Preprocessor as Preprocessor
from reform_pl.models.stage import Stage as Stage
from reform_pl.models.stage import StageLosses as StageLosses
from reform_pl.utils.options import Aggregate

# The public parts, which docs/extending.md describes.
__all__ = ["MLP", "Aggregate", "Ball", "Boundary", "Critic", "Cube", "Flow", "Gaussian", "Reflect", "Source"]
__all__ += ["aggregate", "given", "q_gradient", "q_values"]
