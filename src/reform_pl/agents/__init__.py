"""One LightningModule per algorithm, on a shared base."""

from reform_pl.agents.base import Agent
from reform_pl.agents.baselines.bc import BC
from reform_pl.agents.baselines.dsrl import DSRL
from reform_pl.agents.baselines.fql import FQL
from reform_pl.agents.baselines.ifql import IFQL
from reform_pl.agents.baselines.laser import LASER
from reform_pl.agents.baselines.qc import QC
from reform_pl.agents.baselines.steer import Steer
from reform_pl.agents.losses import Draws, Losses
from reform_pl.agents.plan.agent import Plan
from reform_pl.agents.reform import ReFORM
from reform_pl.data.batch import Batch

__all__ = ["BC", "DSRL", "FQL", "IFQL", "LASER", "QC", "Agent", "Batch", "Draws", "Losses", "Plan", "ReFORM", "Steer"]
