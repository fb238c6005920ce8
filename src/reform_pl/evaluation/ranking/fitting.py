"""Fitting the models to a log, once: they are kept in the cache."""

import hashlib
import logging
from contextlib import suppress

import torch

from reform_pl.agents.optimizer import FlatAdam, Group
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.evaluation.ranking.models import Models
from reform_pl.models.features import Features
from reform_pl.models.kernels.ops import on_kernel
from reform_pl.storage.checkpoints import read_tensors, write_tensors
from reform_pl.storage.files import cache_dir
from reform_pl.utils.console import progress_bar
from reform_pl.utils.errors import UserError
from reform_pl.utils.seeding import derive_seed
from reform_pl.utils.streams import seeded_weights

log = logging.getLogger(__name__)

# Part of the file's name. Raise it whenever the models or their training change, and they are fitted again.
_RECIPE = 2
_BATCH_SIZE = 256
_LR = 3e-3
_MOST_STEPS = 15_000
_MOST_PASSES = 100


def default_steps(data: Transitions) -> int:
    return min(_MOST_STEPS, _MOST_PASSES * len(data) // _BATCH_SIZE)


def fitted_models(data: Transitions, features: Features, steps: int, seed: int) -> Models:
    with seeded_weights(seed, "model weights"):
        models = Models.for_data(data, features)
    described = repr((_RECIPE, data.checksum(), data.frame_stack, features, steps, seed))
    path = cache_dir() / "models" / f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.pt"
    with suppress(UserError):  # Missing or damaged.
        models.load_state_dict(read_tensors(path, "")["state_dict"])
        log.info("Using the models in %s.", path)
        return models.requires_grad_(False)
    _fit(models, data, steps, torch.Generator().manual_seed(derive_seed(seed, "model batches")))
    write_tensors(path, {"state_dict": models.state_dict()})
    log.info("The models are kept in %s.", path)
    return models.requires_grad_(False)


def _fit(models: Models, data: Transitions, steps: int, rng: torch.Generator) -> None:
    sampler = Sampler(data, torch.device("cpu"))
    optimizer = FlatAdam([Group(list(models.parameters()), _LR)], max_grad_norm=1.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with on_kernel(), progress_bar("Fitting the models", steps, "update") as bar:
        for _ in range(steps):
            optimizer.zero_grad()
            models.loss(sampler.sample(_BATCH_SIZE, rng)).backward()
            optimizer.step()
            schedule.step()
            bar.update()
