"""One LightningModule per algorithm, on a shared base."""

from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.agents.base import Agent
from reform_pl.agents.baselines.bc import BC
from reform_pl.agents.baselines.dsrl import DSRL
from reform_pl.agents.baselines.fql import FQL
from reform_pl.agents.baselines.ifql import IFQL
from reform_pl.agents.baselines.laser import LASER
from reform_pl.agents.baselines.qam import QAM
from reform_pl.agents.baselines.qc import QC
from reform_pl.agents.baselines.rebrac import ReBRAC
from reform_pl.agents.baselines.steer import Steer
from reform_pl.agents.losses import Draws, Losses, Scalars, td_loss, weighted_sum
from reform_pl.agents.plan.agent import Plan
from reform_pl.agents.reform import ReFORM
from reform_pl.data.batch import Batch
from reform_pl.utils.validation import Fraction, NonNegative, Positive, Repeats

__all__ = ["BC", "DSRL", "FQL", "IFQL", "LASER", "QAM", "QC", "Plan", "ReBRAC", "ReFORM", "Steer"]
# What an algorithm is written with, beside reform_pl.models. The last four are types for its options.
__all__ += ["ActorCritic", "Agent", "Batch", "Draws", "Losses", "Scalars", "td_loss", "weighted_sum"]
__all__ += ["Fraction", "NonNegative", "Positive", "Repeats"]
