"""One LightningModule per algorithm, on a shared base."""

from reform_pl.agents.base import Agent, Draws, Losses
from reform_pl.agents.reform import ReFORM
from reform_pl.data.batch import Batch

__all__ = ["Agent", "Batch", "Draws", "Losses", "ReFORM"]
