"""From the device settings to a Trainer."""

import logging
import multiprocessing
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only

from reform_pl.config.settings import DeviceSettings
from reform_pl.errors import UserError
from reform_pl.runs.checkpoints import AtomicCheckpointIO
from reform_pl.support.processes import available_cores
from reform_pl.support.threads import torch_threads
from reform_pl.training.gpus import cuda_problem
from reform_pl.training.strides import Strides
from reform_pl.training.threads import Threads

log = logging.getLogger(__name__)


class Hardware:
    """Making one checks that the devices exist."""

    def __init__(self, settings: DeviceSettings) -> None:
        self.settings = settings
        self.accelerator = _accelerator(settings)
        if (self.accelerator, settings.precision) == ("cpu", "bf16") and not _has_bf16():
            log.warning("This processor has no bf16 instructions, so device.precision=bf16 will not help, and is slow.")
        self.gpus = torch.cuda.device_count() if self.accelerator == "cuda" else 0
        self.ranks = settings.ranks or self.gpus or 2
        if self.gpus and self.ranks > self.gpus:
            raise UserError(f"device.ranks={self.ranks} needs as many GPUs, and there are {self.gpus}.")

    def share_of(self, batch_size: int) -> int:
        """The ranks divide the batch, so that their number does not change the algorithm."""
        if batch_size % self.ranks:
            raise UserError(f"model.batch_size={batch_size} must be a multiple of device.ranks={self.ranks}.")
        return batch_size // self.ranks

    def cores(self) -> int | None:
        """The cores that a configured job on a CPU has been given. Elsewhere torch's threads say nothing of that."""
        return torch.get_num_threads() if self.accelerator == "cpu" and self.ranks == 1 else None

    @contextmanager
    def configured(self, rank: int = 0) -> Iterator[None]:
        """Sets torch's and Lightning's process-wide switches, and restores them for the next job of a sweep."""
        precision = torch.get_float32_matmul_precision()
        shared = max(1, available_cores() // self.ranks) if self.ranks > 1 else torch.get_num_threads()
        torch.set_float32_matmul_precision("high" if self.settings.precision == "tf32" else "highest")
        # On import Lightning takes a rank from SLURM_PROCID and the like, which number independent jobs too.
        outer_rank, rank_zero_only.rank = rank_zero_only.rank, rank  # type: ignore[attr-defined]
        try:
            with torch_threads(self.settings.threads or shared):
                yield
        finally:
            torch.set_float32_matmul_precision(precision)
            rank_zero_only.rank = outer_rank  # type: ignore[attr-defined]

    def trainer(
        self, steps: int, callbacks: list[Callback], logger: Logger, log_every: int, pauses_after: Callable[[int], bool]
    ) -> Trainer:
        """The `callbacks` are sure to be called only at the steps that `training.strides` lists."""
        # Naming the environment keeps Lightning from taking over SLURM's signals and task counts.
        plugins: list[Any] = [AtomicCheckpointIO(), LightningEnvironment()]
        return Trainer(
            accelerator=self.accelerator,
            devices=[_worker_number() % self.gpus] if self.gpus and self.ranks == 1 else self.ranks,
            strategy=DDPStrategy(broadcast_buffers=False) if self.ranks > 1 else "auto",
            precision="bf16-mixed" if self.settings.precision == "bf16" else "32-true",
            max_steps=steps,
            max_epochs=-1,
            limit_val_batches=0,
            logger=logger,
            log_every_n_steps=log_every,
            callbacks=[Threads(), Strides(pauses_after), *callbacks] if self.accelerator == "cpu" else callbacks,
            plugins=plugins,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )


def _accelerator(settings: DeviceSettings) -> str:
    asked = settings.accelerator
    problem = cuda_problem() if asked in ("auto", "cuda") else None
    if problem and asked == "cuda":
        raise UserError(problem)
    if problem:
        log.warning("%s\nThis run uses the CPU; device=cpu hides this message.", problem)
    if asked in ("auto", "cuda") and not problem and torch.cuda.is_available():
        return "cuda"
    if asked == "mps" and settings.ranks == 1 and torch.backends.mps.is_available():
        return "mps"
    if asked in ("auto", "cpu"):
        return "cpu"
    raise UserError(
        f"device={asked} was asked for, but torch {torch.__version__} finds no such GPU here. "
        "Use device=cpu, or install a build of torch and a driver for your GPU."
    )


def _has_bf16() -> bool:
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def _worker_number() -> int:
    """Which of joblib's workers this is, so that parallel jobs take GPUs in turn."""
    match = re.fullmatch(r"LokyProcess-(\d+)", multiprocessing.current_process().name)
    return int(match[1]) - 1 if match else 0
