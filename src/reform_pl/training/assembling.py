"""Lightning's and torch's own parts, as the command line names them: callbacks, Trainer flags and optimisers."""

import inspect
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler, StochasticWeightAveraging
from lightning.pytorch.loggers import Logger
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from reform_pl.agents.update import require_steppable
from reform_pl.runs.folder import RunFolder
from reform_pl.runs.settings import ADAM, Built, TrainSettings
from reform_pl.utils.errors import UserError, did_you_mean, first_line

_CLIPPING = "Lightning does not clip under manual optimisation. The agent does, to model.max_grad_norm."
_ACCUMULATING = "Lightning does not accumulate gradients under manual optimisation. Raise model.batch_size."
_REFUSED_FLAGS = {
    **dict.fromkeys(("gradient_clip_val", "gradient_clip_algorithm"), _CLIPPING),
    "accumulate_grad_batches": _ACCUMULATING,
    **dict.fromkeys(("max_steps", "max_epochs", "min_epochs"), "A run has no epochs, and its length is `steps`."),
    **dict.fromkeys(
        ("val_check_interval", "check_val_every_n_epoch", "limit_val_batches", "num_sanity_val_steps"),
        "Validation comes with each evaluation, at eval.every.",
    ),
    **dict.fromkeys(("accelerator", "devices", "strategy", "num_nodes"), "Choose with device= and device.ranks."),
    "precision": "Choose with device.precision.",
    "log_every_n_steps": "Choose with log.every.",
    "enable_checkpointing": "A run saves itself, at checkpoint.every. A ModelCheckpoint needs no flag.",
    "logger": "Choose with logger=.",
    "callbacks": "Name each as +callbacks.NAME._target_=CLASS.",
}
_REFUSED_CALLBACKS = {
    GradientAccumulationScheduler: _ACCUMULATING,
    StochasticWeightAveraging: "It counts epochs, and a run has none. Use model.averaging.",
}


def class_of(key: str, part: Built, base: type) -> Any:
    try:
        found = get_class(part.target)
    except (ImportError, ValueError) as error:
        raise UserError(f"{key}._target_={part.target} cannot be imported. Is it on PYTHONPATH?") from error
    if not issubclass(found, base):
        raise UserError(f"{key}._target_={part.target} is not a {base.__name__}.")
    return found


def named(parts: dict[str, Built | None] | None) -> dict[str, Built]:
    """A null takes one out that a config has."""
    return {name: part for name, part in (parts or {}).items() if part}


def built(key: str, part: Built, base: type, **usual: Any) -> Any:
    """The `usual` keywords go to a class that takes them, unless the user has given others."""
    takes = inspect.signature(class_of(key, part, base)).parameters
    usual = {name: value for name, value in usual.items() if name in takes and part.keywords.get(name) is None}
    return _instantiated(key, part.model_dump(by_alias=True), **usual)


def _instantiated(key: str, config: dict[str, Any], **keywords: Any) -> Any:
    try:
        return instantiate(config, **keywords, _convert_="all")
    except InstantiationException as error:
        raise UserError(f"{key} cannot be made: {first_line(error.__cause__ or error)}") from error


def check_parts(settings: TrainSettings) -> None:
    """Finds what mistakes it can before any folder is made."""
    for name, part in named(settings.logger).items():
        class_of(f"logger.{name}", part, Logger)
    for name, part in named(settings.callbacks).items():
        for kind, reason in _REFUSED_CALLBACKS.items():
            if issubclass(class_of(f"callbacks.{name}", part, Callback), kind):
                raise UserError(f"callbacks.{name} cannot be used. {reason}")
    flags = inspect.signature(Trainer).parameters
    for flag in settings.trainer or ():
        if flag in _REFUSED_FLAGS:
            raise UserError(f"trainer.{flag} cannot be used. {_REFUSED_FLAGS[flag]}")
        if flag not in flags:
            raise UserError(f"trainer.{flag} is not a flag of Lightning's Trainer.{did_you_mean(flag, flags)}")
    if "lr" in settings.optimizer.keywords:
        raise UserError("optimizer.lr would be ignored. Set model.lr.")
    stepping = makers(settings)
    if any(stepping.values()):
        optimizer = (stepping["optimizer"] or torch.optim.Adam)([{"params": [torch.zeros(2, 2)], "lr": 1e-3}])
        scheduler = stepping["scheduler"] and stepping["scheduler"](optimizer)
        require_steppable(type(optimizer), scheduler and type(scheduler))
        require_storable("The scheduler", scheduler and scheduler.state_dict())


def makers(settings: TrainSettings) -> dict[str, Any]:
    """The agent's keywords `optimizer` and `scheduler`. A run continues with its stored ones, so they are only data."""

    def make(key: str, part: Built, base: type, first: Any) -> Any:
        try:
            return class_of(key, part, base)(first, **part.keywords)
        except (TypeError, ValueError) as error:
            raise UserError(f"{key} cannot be made: {error}") from error

    found: dict[str, Callable[[Any], Any] | None] = dict.fromkeys(("optimizer", "scheduler"))
    if settings.optimizer != ADAM:
        found["optimizer"] = partial(make, "optimizer", settings.optimizer, Optimizer)
    if settings.scheduler:
        found["scheduler"] = partial(make, "scheduler", settings.scheduler, LRScheduler)
    return found


def callbacks_of(settings: TrainSettings) -> list[Callback]:
    # A ModelCheckpoint has a folder of its own, where it cannot write over the run's last.ckpt.
    folder = RunFolder.of(settings).path / "callbacks"
    parts = named(settings.callbacks).items()
    return [built(f"callbacks.{name}", part, Callback, dirpath=str(folder / name)) for name, part in parts]


def flags_of(settings: TrainSettings) -> dict[str, Any]:
    flags = _instantiated("trainer", settings.trainer or {}) or {}
    return {"default_root_dir": RunFolder.of(settings).path} | flags


def require_storable(what: str, state: Any) -> None:
    """Checkpoints are read without unpickling, and one with such a state could never be continued."""
    try:
        torch.save(state, content := io.BytesIO())
        torch.load(io.BytesIO(content.getvalue()), weights_only=True)
    except Exception as error:
        raise UserError(f"{what} has a state_dict with more than tensors, numbers, text, lists and dicts.") from error
