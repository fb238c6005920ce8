"""Fitting the models to a log, once: they are kept in the cache."""

import hashlib
import io
import logging
from contextlib import suppress

import torch

from reform_pl.agents.optimizer import FlatAdam, Group
from reform_pl.data.sampling import Sampler
from reform_pl.data.transitions import Transitions
from reform_pl.errors import UserError
from reform_pl.networks.features import Features
from reform_pl.networks.fused.ops import on_kernel
from reform_pl.ranking.models import Models
from reform_pl.runs.checkpoints import read_checkpoint
from reform_pl.support.console import progress_bar
from reform_pl.support.files import cache_dir, write_bytes
from reform_pl.support.seeding import derive_seed

log = logging.getLogger(__name__)

# Part of the file's name. Raise it whenever the models or their training change, and they are fitted again.
_RECIPE = 1
_BATCH_SIZE = 256
_LR = 3e-3
_MOST_STEPS = 15_000
_MOST_PASSES = 100


def default_steps(data: Transitions) -> int:
    return min(_MOST_STEPS, _MOST_PASSES * len(data) // _BATCH_SIZE)


def fitted_models(data: Transitions, features: Features, steps: int, seed: int) -> Models:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive_seed(seed, "model weights"))
        models = Models.for_data(data, features)
    described = repr((_RECIPE, data.checksum(), data.frame_stack, features, steps, seed))
    path = cache_dir() / "models" / f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.pt"
    with suppress(UserError):  # Missing or damaged.
        models.load_state_dict(read_checkpoint(path)["state_dict"])
        log.info("Using the models in %s.", path)
        return models.requires_grad_(False)
    _fit(models, data, steps, torch.Generator().manual_seed(derive_seed(seed, "model batches")))
    torch.save({"format_version": 1, "state_dict": models.state_dict()}, content := io.BytesIO())
    write_bytes(path, content.getvalue())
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
