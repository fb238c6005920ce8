"""Configs that were copied from release 0.1 name `reform_pl.config.listing.ListJobs`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    return getattr(import_module("reform_pl.training.listing"), name)
