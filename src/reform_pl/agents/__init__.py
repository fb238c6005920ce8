"""One LightningModule per algorithm, on a shared base."""

from reform_pl.agents.base import Agent, Draws, Losses
from reform_pl.agents.bc import BC
from reform_pl.agents.dsrl import DSRL
from reform_pl.agents.fql import FQL
from reform_pl.agents.ifql import IFQL
from reform_pl.agents.laser import LASER
from reform_pl.agents.plan import Plan
from reform_pl.agents.qc import QC
from reform_pl.agents.reform import ReFORM
from reform_pl.agents.steer import Steer
from reform_pl.data.batch import Batch

__all__ = ["BC", "DSRL", "FQL", "IFQL", "LASER", "QC", "Agent", "Batch", "Draws", "Losses", "Plan", "ReFORM", "Steer"]
